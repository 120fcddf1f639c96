"""Optimizers on `MultilinearMixture`, and their starts."""
