"""Mending a damaged scan. `mend` is the entry point."""
