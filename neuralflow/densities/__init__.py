"""Fokker–Planck equations on all of space."""
