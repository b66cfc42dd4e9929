# @package _global_
# Fronts that sharpen on a periodic square, against a spectral solver.
# Equation: u_t = 0.005 Δu + u − u³, periodic
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.AllenCahn2D, diffusion: null}
domain: [[0, 6.283185307179586], [0, 6.283185307179586]]
lipschitz: 1
t_end: 4
