"""The adaptive scheme for PDEs: Rosenbrock steps on a network that grows and nodes that move.

`subject` joins the parts. docs/pdes.md describes the whole.

- The state and its tangent space: `problem`.
- One step: `refit` (by `levenberg_marquardt`), `step` and `step_errors`.
- Its size: `tolerance`, `balance`, `local_tolerances` and `control`.
- The network and the nodes: `first_fit` at the start and `adaptation` later. Both go through
  `resizing` to `neurons`, `placement` and `mesh`, within the limits of `work`.
- The global error: `estimate` and `refinement`.
"""
