# @package _global_
# The heat equation on the unit square, with zero boundary values.
# Equation: u_t = diffusion · Δu
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.Heat, diffusion: null}
domain: [[0, 1], [0, 1]]
boundary: dirichlet
lipschitz: 0
