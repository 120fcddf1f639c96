"""Files in and out. Each format has one module, and imports its library only when it is used."""
