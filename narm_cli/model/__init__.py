"""The data objects and the forward model. Nothing here estimates."""
