"""Plain tensor functions: projections, scores, noise and samples."""
