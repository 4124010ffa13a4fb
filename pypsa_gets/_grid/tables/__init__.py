"""A network's tables, and what the package stores in them. Importing this loads no PyPSA."""
