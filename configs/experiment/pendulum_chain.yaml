# @package _global_
# Three coupled pendulums: dimension 6, on Sobol points.
# Equation: φᵢ'' = (φᵢ₋₁ − 2φᵢ + φᵢ₊₁)/2 − sin φᵢ, on a ring
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.fields.pendulum_chain, coupling: null}
domain: [[-1, 1], [-1, 1], [-1, 1], [-1, 1], [-1, 1], [-1, 1]]
