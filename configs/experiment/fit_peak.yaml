# @package _global_
# Fit a peaked function of two variables.
defaults:
  - /schema: descent
  - _self_

target: {_target_: neuralflow.optimize.examples.peaked}
domain: [[-1, 1], [-1, 1]]
model: {hidden: [10, 10]}
