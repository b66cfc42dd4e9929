# @package _global_
# Two solitons through their collision. KdV has no one-sided Lipschitz constant, so no bound.
# Equation: u_t = −6 u u_x − u_xxx, periodic
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.KdV}
domain: [[-18, 18]]
t_end: 3
