# @package _global_
# The paper's second figure: the error against eps, for several h.
defaults:
  - override /experiment: lotka_volterra_paper

monitor: {figures: false}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      eps: 1,1e-1,1e-2,1e-3,1e-4,1e-5,1e-6,1e-7
      h: 1/10,1/40,1/160,1/640
