# @package _global_
# The paper's first figure: the error against h, for several eps.
defaults:
  - override /experiment: lotka_volterra_paper

monitor: {figures: false}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      eps: 1e-1,1e-2,1e-3,1e-4,1e-5
      h: 1/5,1/10,1/20,1/40,1/80,1/160,1/320,1/640
