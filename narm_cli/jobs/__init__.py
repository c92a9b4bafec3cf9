"""One scan from its files to its outputs."""
