defaults:
  - experiment: lotka_volterra
  - sweep: null
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null  # each run writes its own config.yaml, once its folder is known to be free
  run:  # the command adds the equation, the domain and the interval to these two names
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
  job:
    name: neuralflow
