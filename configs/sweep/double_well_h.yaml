# @package _global_
# The paper's third figure: the energy error against h, from analytic normal equations.
defaults:
  - override /experiment: double_well

integrals: analytic
solver: cholesky
monitor: {figures: false}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      eps: 1e-1,1e-2,1e-3,1e-4,1e-5
      h: 0.032,0.016,0.008,0.004
