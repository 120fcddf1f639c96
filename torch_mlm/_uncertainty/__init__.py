"""How sure a result is: the noise, each pixel's posterior, and the error of learned spectra."""
