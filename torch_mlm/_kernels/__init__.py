"""Fused CPU kernels, compiled by numba. Plain torch does the same work on a GPU, and is the reference in tests.

The machinery is in `compile`, `background`, `threads`, `backend` and `simd`. On it stand small matrix products
(`products`), the quadratic programme (`factor`, `quadratic`), and one pixel's descent (`residuals`, `chart`,
`pixels`). Each other module has a kernel that Python calls, most often on the pixels `first` up to `last`.

Throughout, m is the number of spectra, z holds a pixel's unknowns with its m abundances first, and k is their number.
The index i runs over pixels, j over bands, and u and v over unknowns.
"""
