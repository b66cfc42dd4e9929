# @package _global_
# The heat equation on an insulated disc, against its Bessel modes.
# Equation: u_t = diffusion · Δu, ∂u/∂n = 0
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.HeatOnDisc, diffusion: null}
domain: {_target_: neuralflow.Region, level: equation.level, box: [[-1, 1], [-1, 1]]}
boundary: neumann
lipschitz: 0
