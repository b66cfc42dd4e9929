# @package _global_
# A sine steepens into a shock, against the formula of Cole and Hopf.
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.Burgers, viscosity: null}
domain: [[-1, 1]]
