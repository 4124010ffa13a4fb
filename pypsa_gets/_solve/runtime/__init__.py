"""How long work may take, and where it runs."""
