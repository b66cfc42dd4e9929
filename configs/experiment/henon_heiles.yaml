# @package _global_
# Henon-Heiles: V = (x^2 + y^2)/2 + 0.111803 (x^2 y - y^3/3), with variable widths.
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
