"""The fit step: ways to learn from a sample of pixels. They know nothing of paths or tiles.

`base.py` is what a method must do, and `registry.py` lists them.
"""
