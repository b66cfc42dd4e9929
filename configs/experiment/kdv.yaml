# @package _global_
# Two solitons through their collision. KdV has no one-sided Lipschitz constant, so no bound.
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.KdV}
domain: [[-18, 18]]
quadrature: {order: 8, cells: 60}
t_end: 3
# Third derivatives magnify the first fit's error. With these two the error is several times smaller.
first_fit: {tol: 1.0e-6}
eps: 2.0e-5
