"""Image files: their headers, and reading and writing their values."""
