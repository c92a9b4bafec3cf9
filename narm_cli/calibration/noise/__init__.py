"""The noise of a scan. `measure` is the entry point."""
