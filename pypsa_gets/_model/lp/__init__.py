"""Linear expressions on bare arrays, and the programs that are built from them."""
