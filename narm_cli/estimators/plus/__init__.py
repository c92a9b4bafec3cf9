"""narm-plus, the default method."""
