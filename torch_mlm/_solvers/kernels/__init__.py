"""Compiled twins, for large jobs on the CPU, of work that plain torch does everywhere else.

Importing a module here loads numba, so it is done only once `backend.compiles` has said yes. Each kernel works on the
pixels `first` up to `last`. The index i runs over pixels, j over bands, and u and v over unknowns.
"""
