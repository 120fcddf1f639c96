"""The course of a run: read, fit, map, and describe the result."""
