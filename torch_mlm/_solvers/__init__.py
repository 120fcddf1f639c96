"""The pixel solver and what builds on it: the optimizers, gradients, the spatial prior and intervals."""
