"""The map step of a run: tiles go through a fitted method, into arrays. It does not know which method that is."""
