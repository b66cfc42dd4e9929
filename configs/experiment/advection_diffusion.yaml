# @package _global_
# A bump that travels and spreads in five dimensions.
# Equation: u_t = diffusion · Δu − velocity · ∇u, periodic
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.AdvectionDiffusion, diffusion: null}
domain:
  - [-3.141592653589793, 3.141592653589793]
  - [-3.141592653589793, 3.141592653589793]
  - [-3.141592653589793, 3.141592653589793]
  - [-3.141592653589793, 3.141592653589793]
  - [-3.141592653589793, 3.141592653589793]
lipschitz: 0
quadrature: {sobol: 4096}
first_fit: {tol: 5.0e-4}
tol: 2.0e-2
# In five dimensions the paper's step follows this bump several times sooner than self-sizing.
method: dopri5
