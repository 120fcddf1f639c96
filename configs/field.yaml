# An airborne or orbital image with wavelengths: leave out the water vapour bands, use the neighbours, give errors.
bands: 400-1330,1460-1780,1980-2450nm
weight_bands: true
smoothness: auto
uncertainty: true
