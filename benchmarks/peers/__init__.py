"""The other tools, each at its best settings."""
