"""Absorption features: which minerals a scene holds, and whether its wavelengths are right. See docs/minerals.md."""
