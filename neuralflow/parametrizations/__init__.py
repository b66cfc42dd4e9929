"""Torch modules as parametrizations Φ, with their Jacobians at nodes."""
