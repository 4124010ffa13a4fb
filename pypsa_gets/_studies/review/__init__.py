"""Questions about an answer that a network already holds."""
