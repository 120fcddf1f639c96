"""Where endmembers come from."""
