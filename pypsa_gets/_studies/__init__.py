"""Questions that take several solves: what pays, where, why, and at what risk."""
