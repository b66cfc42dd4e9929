# @package _global_
# The paper's tunnelling problem, with 36 frozen Gaussians.
# Equation: i ψ_t = −Δψ/2 + Vψ, V = −x²/8 + x⁴/64
defaults:
  - /schema: quantum
  - _self_

potential:
  _target_: neuralflow.Polynomial
  terms: [[2, -0.125], [4, 0.015625]]
position: -2
origin: 0  # the paper expands its exponents about x = 0
gaussians: 36
domain: [[-12, 12]]
grid_points: 160
t_end: 12
