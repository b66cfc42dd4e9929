# @package _global_
# The paper's tunnelling problem: V = -x^2/8 + x^4/64, with 36 frozen Gaussians.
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
