"""A few standing topologies, when to use each, and what they save."""
