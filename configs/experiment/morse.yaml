# @package _global_
# A displaced packet in a Morse well. The potential is no polynomial, so rows lie on a grid.
defaults:
  - /schema: quantum
  - _self_

potential: {_target_: neuralflow.gaussians.potentials.morse, depth: null, steepness: null}
position: 1.5
gaussians: 16
t_end: 10
