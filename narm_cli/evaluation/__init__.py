"""Phantoms, and measures of how well FODs agree with them and with each other."""
