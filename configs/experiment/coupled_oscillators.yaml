# @package _global_
# A chain of six oscillators, with analytic integrals, checked against its closed form.
# Equation: i ψ_t = −Δψ/2 + Vψ, V = Σ xᵢ²/2 + 0.1 Σ (xᵢ₊₁ − xᵢ)²
defaults:
  - /schema: quantum
  - _self_

potential:
  _target_: neuralflow.gaussians.potentials.coupled_oscillators
  dimension: 6
  coupling: 0.2
position: [1, 0, 0, 0, 0, -0.5]
gaussians: 4
variant: kinetic
t_end: 5
