"""The loop that PMARM and the NARM variants share, and its parts."""
