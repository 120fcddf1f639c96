"""`Unmixer`, and the places that a fitted one can come from."""
