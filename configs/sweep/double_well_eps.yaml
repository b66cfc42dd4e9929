# @package _global_
# The paper's fourth figure: the norm error against eps, from analytic normal equations.
defaults:
  - override /experiment: double_well

integrals: analytic
solver: cholesky
monitor: {figures: false}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      eps: 1,1e-1,1e-2,1e-3,1e-4,1e-5
      h: 0.016,0.004
