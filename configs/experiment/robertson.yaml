# @package _global_
# Robertson's stiff kinetics.
# Equation: a' = −0.04 a + 10⁴ b c, c' = 3·10⁷ b², b' = −a' − c'
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.fields.robertson, k1: null, k2: null, k3: null}
domain: [[0.5, 1], [0, 4.0e-5], [0.05, 0.5]]
t_end: 40
