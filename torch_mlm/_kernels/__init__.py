"""Fused CPU kernels. Each has a plain torch twin, which is the reference in tests and the path on a GPU."""
