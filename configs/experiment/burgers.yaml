# @package _global_
# A sine steepens into a shock, against the formula of Cole and Hopf.
# Equation: u_t = (0.01/π) u_xx − u u_x, periodic
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.Burgers, viscosity: null}
domain: [[-1, 1]]
