# @package _global_
# An SIR epidemic over 60 days. Its rates are inputs, so one map serves them all.
# Equation: S' = −β S I, I' = β S I − γ I, β' = γ' = 0
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.fields.epidemic}
# Susceptible, infected, rate of infection, rate of recovery.
domain: [[0.8, 0.95], [0.005, 0.05], [0.2, 0.5], [0.05, 0.2]]
t_end: 60
