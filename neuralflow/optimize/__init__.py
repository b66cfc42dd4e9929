"""Optimization as a gradient flow in function space, and the fits that start other runs."""
