# @package _global_
# Prey and predators, as in the paper, with its step on a 2-4-4-4-2 sigmoid network. With a
# tolerance, another field or domain, or a time beyond 1, the map sizes itself.
# Equation: u' = u (1 − v), v' = v (u − 1)
defaults:
  - /schema: flow_map
  - _self_

field:
  _target_: neuralflow.flowmap.fields.lotka_volterra
  # null stands for the function's own default, here 1, so that `_target_` can be swapped.
  alpha: null
  beta: null
  gamma: null
  delta: null
domain: [[0.5, 2.5], [0.5, 2.5]]
