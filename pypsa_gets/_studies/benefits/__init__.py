"""What congestion costs, where, and who gains from the technologies."""
