# @package _global_
# Fit an oscillating function of one variable.
# Equation: min ‖u − sin(8x + 4x²)‖
defaults:
  - /schema: descent
  - _self_

target: {_target_: neuralflow.optimize.examples.oscillating}
domain: [[-1, 1]]
model: {hidden: [8, 8]}
quadrature: {order: 256}
