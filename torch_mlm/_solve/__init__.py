"""The pixel solver, and its two back ends: fused CPU kernels, and plain torch."""
