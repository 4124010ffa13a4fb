"""How it is solved. Everything here sees arrays, and no network."""
