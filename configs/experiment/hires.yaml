# @package _global_
# Schäfer's model (1975) of a plant's response to light, with six rates uncertain by a factor of 1.5.
# Equation: Pr ⇌ Pfr, free or on one of two receptors; PfrX2 + E ⇌ PfrX2E → E
defaults:
  - /schema: flow_map
  - _self_

field:
  _target_: neuralflow.flowmap.kinetics.hires
  synthesis: null
  slow_release: null
  catalysis: null
domain:
  k1: {log: [1.71 / 1.5, 1.71 * 1.5]}
  k2: {log: [0.43 / 1.5, 0.43 * 1.5]}
  k3: {log: [8.32 / 1.5, 8.32 * 1.5]}
  k4: {log: [0.69 / 1.5, 0.69 * 1.5]}
  k_plus: {log: [280 / 1.5, 280 * 1.5]}
  k_minus: {log: [0.69 / 1.5, 0.69 * 1.5]}
initial: {Pr: 1, Pfr: 0, PrX: 0, PfrX: 0, PrX2: 0, PfrX2: 0, PfrX2E: 0, E: 0.0057}
t_end: 321.8122
rtol: 2.0e-4
