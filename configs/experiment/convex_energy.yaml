# @package _global_
# Minimize a strongly convex energy that is not quadratic. The target only measures the error.
# Equation: min ∫ ψ(u) − ψ'(g) u dx, ψ(s) = s²/2 + log cosh s
defaults:
  - /schema: descent
  - _self_

energy: {_target_: neuralflow.optimize.examples.convex_energy}
target: {_target_: neuralflow.optimize.examples.convex_minimizer}
domain: [[-1, 1]]
model: {hidden: [8, 8]}
quadrature: {order: 256}
max_steps: 500
