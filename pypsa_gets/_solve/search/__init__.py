"""The search for topologies and curative actions, on the kernel."""
