# Intimate mixtures, measured as RELAB does: lit at 30 degrees and seen from above.
hapke: [30, 0]
