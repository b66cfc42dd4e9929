# @package _global_
# The wave equation with fixed ends, from rest, against its sine series.
# Equation: u_tt = u_xx
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.PluckedString, place: null, rounding: null}
domain: [[0, 1]]
boundary: dirichlet
velocity: 0
lipschitz: 0
t_end: 2
