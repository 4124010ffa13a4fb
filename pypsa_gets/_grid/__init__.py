"""The grid and its declarations as plain arrays. Nothing here touches a variable."""
