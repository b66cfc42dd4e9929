# @package _global_
# Lorenz's system on its attractor, for one turn about each wing.
# Equation: x' = 10 (y − x), y' = x (28 − z) − y, z' = x y − 8z/3
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.fields.lorenz, sigma: null, rho: null, beta: null}
domain:
  _target_: neuralflow.flowmap.fields.lorenz_attractor
  sigma: ${field.sigma}
  rho: ${field.rho}
  beta: ${field.beta}
t_end: 1.5
