"""The SN-lasso problem, its ADMM solver and the choice of λ."""
