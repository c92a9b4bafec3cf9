"""What narm writes of a fit: FODs, peaks, maps and sidecars."""
