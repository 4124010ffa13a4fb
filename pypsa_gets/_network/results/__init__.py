"""Answers: written into the network, read back from it, and summarised."""
