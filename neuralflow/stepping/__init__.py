"""The core: one stepper for θ' = argmin ‖Φ'(θ) v − f‖² + ε² ‖v‖². It does no I/O."""
