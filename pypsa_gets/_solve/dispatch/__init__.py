"""The cheapest dispatch under given decisions, and the best one known."""
