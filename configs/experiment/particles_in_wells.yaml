# @package _global_
# The density of two coupled particles in a double well. A longer `mean` gives more particles.
# Equation: dXᵢ = (Xᵢ − Xᵢ³ + (mean X − Xᵢ)/4) dt + √0.5 dWᵢ
defaults:
  - /schema: density
  - _self_

drift: {_target_: neuralflow.densities.drifts.double_well, coupling: null}
diffusion: 0.25
mean: [-0.3, 0.5]
covariance: 0.1
t_end: 8
