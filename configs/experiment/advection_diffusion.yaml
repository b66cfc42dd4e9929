# @package _global_
# A bump that travels and spreads in five dimensions.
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
