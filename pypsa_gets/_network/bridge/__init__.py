"""Reads a network and its linopy model into plain arrays, and hands a solution back."""
