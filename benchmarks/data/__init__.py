"""The scans that the methods are given: simulated, real and preprocessed."""
