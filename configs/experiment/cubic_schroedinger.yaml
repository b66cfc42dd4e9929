# @package _global_
# A complex equation: one period of a breather, against its closed form.
# Equation: u_t = i (u_xx/2 + |u|² u), periodic
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.CubicSchroedinger}
domain: [[-18, 18]]
t_end: 1.5707963267948966
