defaults:
  - experiment: lotka_volterra
  - sweep: null
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null  # each run writes its own config.yaml, once its folder is known to be free
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
  job:
    name: neuralflow
  help:
    template: |
      neuralflow trains a network by integrating its weights in time, and bounds the error.

      Usage: neuralflow [-m] [-cn my_config.yaml] [key=value ...]

      Experiments (experiment=NAME)
        flow maps   lotka_volterra (the default), lotka_volterra_paper, lotka_volterra_conserved,
                    pendulum, van_der_pol, lorenz, lorenz_attractor, pendulum_chain, robertson,
                    epidemic, lorenz96
        quantum     double_well, eckart, morse, henon_heiles, henon_heiles_6d, coupled_oscillators
        descent     fit_function, fit_peak, convex_energy
        PDEs        allen_cahn, burgers, kdv, kuramoto_sivashinsky, cubic_schroedinger,
                    plucked_string, heat, heat_disc, allen_cahn_2d, advection_diffusion
        densities   moving_trap, particles_in_wells
        matrices    low_rank

      The paper's figures (sweep=NAME)
        lotka_volterra_h, lotka_volterra_eps, double_well_h, double_well_eps

      Main keys
        rtol          the relative error wanted; the run sizes itself for it
        tol           the same for the absolute L2 error at the end
        eps, h        regularization and step size: a number such as 1e-4 or 1/100, or auto
        t_end, seed   the end of the interval, and the seed of the first weights
        method        rk4, dopri5, bosh3, heun, euler, implicit_euler, implicit_midpoint, or auto;
                      for PDEs also rosenbrock
        domain        the box, such as [[0.5,2.5],[0.5,2.5]]
        boundary      of a PDE: periodic, dirichlet, neumann, or a list by axis
        model.hidden  the hidden layers, such as [8,8,8]
        refine        true ends a flow map with a fit to ODE solutions
        max_seconds   stop after so many seconds, with a state that can be resumed
        resume        a run folder to continue

      Examples
        neuralflow rtol=1e-6 t_end=5
        neuralflow field._target_=my_file.my_field domain=[[-1,1],[-1,1]] t_end=2
        neuralflow experiment=double_well eps=1e-3 h=0.004
        neuralflow -m eps=1e-2,1e-3,1e-4 h=1/10,1/100 hydra/launcher=joblib
        neuralflow resume=outputs/<run> t_end=2
        neuralflow-report outputs/<sweep>

      `neuralflow experiment=NAME --cfg job` lists all of an experiment's keys.
      `neuralflow --hydra-help` lists Hydra's own flags.
