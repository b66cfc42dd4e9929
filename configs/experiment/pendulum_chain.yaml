# @package _global_
# Three coupled pendulums: dimension 6, on Sobol points.
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.fields.pendulum_chain, coupling: null}
domain: [[-1, 1], [-1, 1], [-1, 1], [-1, 1], [-1, 1], [-1, 1]]
