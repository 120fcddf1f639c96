"""How sure a result is. docs/methods.md has the methods.

`assess` gives each pixel's errors, from its `posterior`, its `intervals` and the test for `scattering`. `endmembers`
has the error of learned spectra, and what that adds to each pixel's. `mcmc` samples the exact posterior with `chains`.
"""
