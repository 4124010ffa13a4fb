"""The calls that tie a network to the solving strategies."""
