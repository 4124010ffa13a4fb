"""Snapshots that storage, ramps, caps, commitment or investments tie together."""
