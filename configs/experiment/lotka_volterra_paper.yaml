# @package _global_
# The paper's recipe: Adam, then 2,000 RK4 steps towards the identity, on 10 x 10 cells of 4 x 4 nodes.
# Equation: u' = u (1 − v), v' = v (u − 1)
defaults:
  - lotka_volterra
  - _self_

quadrature: {order: 4, cells: 10}
first_fit: {method: paper, rk4_steps: 2000, eps: 1.0e-6}
method: rk4
eps: 1.0e-4
h: 0.0025
