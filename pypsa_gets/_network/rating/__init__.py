"""Dynamic line rating: weather to a factor on each line's rating."""
