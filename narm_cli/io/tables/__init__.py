"""Text files of numbers: gradient tables and responses."""
