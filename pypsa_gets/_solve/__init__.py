"""Strategies that solve a `Block`. They know arrays only, so they run in any process."""
