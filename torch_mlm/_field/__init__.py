"""Maps against the ground: `calibrate`, `validate`, `summarize` and `change`."""
