"""The read step of a run: its cubes, its libraries, and samples of its pixels. It knows nothing of models."""
