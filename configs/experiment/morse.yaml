# @package _global_
# A displaced packet in a Morse well. The potential is no polynomial, so rows lie on a grid.
# Equation: i ψ_t = −Δψ/2 + Vψ, V = 20 (1 − exp(−0.16 x))²
defaults:
  - /schema: quantum
  - _self_

potential: {_target_: neuralflow.gaussians.potentials.morse, depth: null, steepness: null}
position: 1.5
gaussians: 16
t_end: 10
