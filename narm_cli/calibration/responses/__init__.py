"""The responses for a fit. `request` is the entry point."""
