"""A run of `unmix`, from its inputs to its results."""
