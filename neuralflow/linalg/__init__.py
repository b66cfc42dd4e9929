"""Regularized least squares: systems, factorizations, kernels and ranks. Nothing about time."""
