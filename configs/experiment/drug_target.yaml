# @package _global_
# A drug that binds to its target, after Mager and Jusko (2001). The dose, four rates and the
# target's baseline are uncertain by a factor of three.
# Equation: tissue ⇌ drug → ∅, drug + target ⇌ bound → ∅, ∅ ⇌ target
defaults:
  - /schema: flow_map
  - _self_

field:
  _target_: neuralflow.flowmap.kinetics.drug_target
  to_tissue: null
  from_tissue: null
  turnover: null
domain:
  dose: {log: [100 / 3, 100 * 3]}
  k_el: {log: [0.05 / 3, 0.05 * 3]}
  k_on: {log: [5 / 3, 5 * 3]}
  k_off: {log: [0.5 / 3, 0.5 * 3]}
  k_int: {log: [0.1 / 3, 0.1 * 3]}
  baseline: {log: [10 / 3, 10 * 3]}
initial: {drug: dose, tissue: 0, target: baseline, bound: 0}
t_end: 100
rtol: 5.0e-3
