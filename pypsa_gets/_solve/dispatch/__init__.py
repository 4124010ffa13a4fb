"""The cheapest dispatch under given decisions: on the kernel, or else as one linear program."""
