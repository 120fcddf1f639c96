"""Every spectrum is given. `method.py` is the door."""
