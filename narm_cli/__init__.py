"""Spatially adaptive fibre orientation distributions from diffusion MRI."""
