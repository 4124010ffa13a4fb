"""Files to networks and weather tables, and back."""
