"""A result for the eye: the HTML report, and the figure for notebooks."""
