# @package _global_
# A stiff equation of fourth order that is chaotic in the long run, against a spectral solver.
# Equation: u_t = −u u_x − u_xx − u_xxxx, periodic
defaults:
  - /schema: pde
  - _self_

equation: {_target_: neuralflow.pde.equations.KuramotoSivashinsky}
domain: [[0, 25.132741228718345]]
t_end: 20
