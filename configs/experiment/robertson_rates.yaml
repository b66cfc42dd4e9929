# @package _global_
# Robertson's kinetics (1966) from pure A, with each rate uncertain by a factor of ten.
# Equation: A' = −k₁ A + k₃ B C, C' = k₂ B², B' = −A' − C'
defaults:
  - /schema: flow_map
  - _self_

field: {_target_: neuralflow.flowmap.kinetics.robertson_rates}
domain:
  k1: {log: [4.0e-3, 0.4]}
  k2: {log: [3.0e+6, 3.0e+8]}
  k3: {log: [1.0e+3, 1.0e+5]}
initial: {A: 1, B: 0, C: 0}
t_end: 1.0e+5
rtol: 2.0e-4
# Whatever rtol is, errors are relative down to a millionth of each state's largest value.
# With rtol=null, give atol too.
atol:
  A: ${rtol} * 1e-6
  B: ${rtol} * 3e-10
  C: ${rtol} * 1e-6
