# @package _global_
# The same flow map, with the integral of the system's invariant held fixed.
# Equation: u' = u (1 − v), v' = v (u − 1)
defaults:
  - lotka_volterra
  - _self_

conserve: [neuralflow.flowmap.fields.lotka_volterra_invariant]
