# @package _global_
# The mathematical pendulum.
# Equation: φ'' = −sin φ
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.fields.pendulum, frequency: null}
domain: [[-1.5, 1.5], [-1.5, 1.5]]
t_end: 3
model: {hidden: [8, 8, 8]}
