"""Files to validated objects and back."""
