# @package _global_
# Van der Pol's oscillator.
# Equation: x'' = (1 − x²) x' − x
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.fields.van_der_pol, mu: null}
domain: [[-2, 2], [-2, 2]]
model: {hidden: [8, 8, 8]}
