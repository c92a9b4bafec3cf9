"""Many scans: finding them, naming their derivatives, running them and summing them up."""
