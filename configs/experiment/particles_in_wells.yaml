# @package _global_
# The density of two coupled particles in the double well x^4/4 - x^2/2. A longer mean gives more.
defaults:
  - /schema: density
  - _self_

drift: {_target_: neuralflow.densities.drifts.double_well, coupling: null}
diffusion: 0.25
mean: [-0.3, 0.5]
covariance: 0.1
t_end: 8
