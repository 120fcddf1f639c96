"""A result as files that other programs open."""
