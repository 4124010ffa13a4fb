"""Outages: their flows, their rows in a linear program, and the independent check of them."""
