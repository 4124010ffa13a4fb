"""Heuristics that lower the cost."""
