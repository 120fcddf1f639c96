"""The spatial prior."""
