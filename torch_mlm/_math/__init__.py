"""Plain tensor functions: projections, angles, noise and samples."""
