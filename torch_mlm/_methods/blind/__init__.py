"""Spectra that are learned from the pixels. `method.py` is the door, and `search.py` lets the finders compete."""
