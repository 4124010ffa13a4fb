"""The search for topologies that pay in AC."""
