# @package _global_
# The same flow map, with the integral of the system's invariant held fixed.
defaults:
  - lotka_volterra
  - _self_

conserve: [neuralflow.flowmap.fields.lotka_volterra_invariant]
