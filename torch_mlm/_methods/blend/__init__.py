"""`model="auto"`: several physics, weighed by the data in each scene and in each pixel. See docs/methods.md."""
