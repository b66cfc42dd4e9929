# @package _global_
# The density of eight coupled particles in a trap that swings. drift.cubic=true makes it anharmonic.
# Equation: dXᵢ = (1.25 (sin πt + 1.5) − Xᵢ + (mean X − Xᵢ)/4) dt + √0.02 dWᵢ
defaults:
  - /schema: density
  - _self_

drift: {_target_: neuralflow.densities.drifts.moving_trap, cubic: null, coupling: null}
diffusion: 0.01
mean: [0.9, 1.2, 1.5, 1.8, 2.1, 2.4, 2.7, 3.0]
covariance: 0.1
t_end: 8
