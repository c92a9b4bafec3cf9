"""The smoothing loop and its parts: neighbourhoods, weights, smoothing and stopping."""
