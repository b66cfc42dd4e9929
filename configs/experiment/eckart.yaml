# @package _global_
# A packet splits at a barrier. Gaussians are added as it does.
# Equation: i ψ_t = −Δψ/2 + Vψ, V = 2 / cosh² x
defaults:
  - /schema: quantum
  - _self_

potential: {_target_: neuralflow.gaussians.potentials.eckart, height: null, width: null}
position: -10
momentum: 2
width: 2
t_end: 12
tol: 1.0e-4
