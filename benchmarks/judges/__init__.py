"""The trials, their scoring rules and their targets."""
