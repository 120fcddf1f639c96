"""Maps against the ground: `calibrate`, `validate` and `summarize`."""
