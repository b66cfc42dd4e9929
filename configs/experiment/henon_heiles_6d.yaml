# @package _global_
# A chain of six Henon-Heiles oscillators. The error is within tol, but there is no reference to
# show that, and the bound is several times larger. So the run ends as unreliable.
# Equation: i ψ_t = −Δψ/2 + Vψ, V = Σ xᵢ²/2 + 0.111803 Σ (xᵢ² xᵢ₊₁ − xᵢ₊₁³/3)
defaults:
  - /schema: quantum
  - _self_

potential: {_target_: neuralflow.gaussians.potentials.henon_heiles, dimension: 6, coupling: null}
position: [1, 1, 1, 1, 1, 1]
t_end: 10
tol: 0.1
