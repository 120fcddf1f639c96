"""How sure a result is. `assess.py` is the door, and `mcmc.py` samples the exact posterior. See docs/methods.md."""
