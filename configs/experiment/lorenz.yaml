# @package _global_
# Lorenz's system, for a short time.
# Equation: x' = 10 (y − x), y' = x (28 − z) − y, z' = x y − 8z/3
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.fields.lorenz, sigma: null, rho: null, beta: null}
domain: [[-1, 1], [-1, 1], [-1, 1]]
t_end: 0.2
