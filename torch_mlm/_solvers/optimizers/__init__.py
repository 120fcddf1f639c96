"""The optimizers that move a `MultilinearMixture`."""
