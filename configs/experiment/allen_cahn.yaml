# @package _global_
# Two phases separate, against a spectral solver.
# Equation: u_t = 0.005 u_xx + u − u³, periodic
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.AllenCahn, diffusion: null}
domain: [[0, 6.283185307179586]]
lipschitz: 1
t_end: 4
