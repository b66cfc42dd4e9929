# @package _global_
# Fit a peaked function of two variables.
# Equation: min ‖u − 1 / (1 + 16 |x − (0.2, −0.1)|²)‖
defaults:
  - /schema: descent
  - _self_

target: {_target_: neuralflow.optimize.examples.peaked}
domain: [[-1, 1], [-1, 1]]
model: {hidden: [10, 10]}
