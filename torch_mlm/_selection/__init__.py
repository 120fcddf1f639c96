"""Working with large libraries: which of their spectra a scene or a pixel holds, and the cover of their classes."""
