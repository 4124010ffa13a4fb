"""Outages, their limits and curative actions, and what those change."""
