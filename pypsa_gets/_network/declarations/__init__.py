"""Declarations that belong to no one technology."""
