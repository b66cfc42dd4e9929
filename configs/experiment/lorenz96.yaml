# @package _global_
# Lorenz's weather model on its attractor. Each output gets a small network of its own.
# Equation: yᵢ' = (yᵢ₊₁ − yᵢ₋₂) yᵢ₋₁ − yᵢ + 8
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.fields.lorenz96, forcing: null}
domain:
  _target_: neuralflow.flowmap.fields.lorenz96_attractor
  dimension: 40
  forcing: ${field.forcing}
t_end: 0.1
rtol: 1.0e-3
