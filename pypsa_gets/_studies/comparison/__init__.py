"""What each technology, or each way of operating, saves."""
