"""The Schrödinger equation iψ' = −kinetic · Δψ + Vψ with sums of Gaussians."""
