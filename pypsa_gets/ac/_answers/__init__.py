"""AC answers as results, tables and network data."""
