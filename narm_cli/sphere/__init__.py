"""Functions on the sphere: grids, harmonics, needlets, peaks and distances."""
