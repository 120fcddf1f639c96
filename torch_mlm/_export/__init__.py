"""A result as GeoTIFFs, tables, figures and a report."""
