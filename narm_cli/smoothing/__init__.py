"""The smoothing loop and its parts: neighbourhoods, weights, pooling and stopping."""
