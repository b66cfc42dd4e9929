# @package _global_
# A Lyapunov equation at a rank well above its start's, so that the Jacobian is nearly singular.
# Equation: Y' = L Y + Y Lᵀ + C
defaults:
  - /schema: low_rank
  - _self_

equation: {_target_: neuralflow.lowrank.equations.Lyapunov, size: null}
rank: 10
lipschitz: 0
