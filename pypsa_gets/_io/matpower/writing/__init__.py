"""From one snapshot of a network to a `.m` file."""
