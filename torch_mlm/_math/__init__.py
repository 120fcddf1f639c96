"""Plain tensor functions: the model, projections and scores."""
