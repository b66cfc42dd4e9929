# @package _global_
# Hénon–Heiles in two dimensions, with variable widths.
# Equation: i ψ_t = −Δψ/2 + Vψ, V = (x² + y²)/2 + 0.111803 (x² y − y³/3)
defaults:
  - /schema: quantum
  - _self_

potential:
  _target_: neuralflow.Polynomial
  terms: [[[2, 0], 0.5], [[0, 2], 0.5], [[2, 1], 0.111803], [[0, 3], -0.037268]]
position: [1, 1]
gaussians: 8
variant: quadratic
integrals: grid
domain: [[-9, 9], [-9, 9]]
grid_points: 48
t_end: 5
tol: 1.0e-2
