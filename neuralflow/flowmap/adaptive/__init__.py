"""The adaptive scheme of flow maps: small networks, fitted to classical solves.

The interval is cut into time slabs. On each, one *link* x ↦ x + N(x) approximates the flow. A
*composed* link reads the link before it, and a *direct* one the map's inputs. The scheme is this
project's own, and docs/sizing.md describes it for users. A run goes through the modules in this
order.

1. `pilot_solve` follows many solutions roughly. It learns their spread, `error_growth`, a
   `time_grid`, the `link_inputs`, and by `constraint_search` their signs and invariants. `blow_up`
   sets some aside. All true states come from `flowmap/classical_solver.py`, at the points of
   `point_sets`, and reach the links through `chain_solution`.
2. `adaptation` asks for the next link, and `link_kinds` chooses its kind.
   - `planner` sizes a composed one. For each length that it tries, `error_allocation` gives the
     errors allowed, `sparsity` the networks' inputs, and `width` the number of neurons. `slab_ends`
     allows for the rounding of t.
   - `direct_planner` sizes a direct one, on the slabs of `direct_schedule` and the solutions of
     `direct_samples`.
   For both, `time_slab` gives the training states, `fit_problem` the least-squares problem, and
   `candidate` fits the hidden layers. The link is stored as `link_layout` says, with a `plan`.
3. The common time loop moves the link's last layer through its slab, with `problem`, the method in
   `anchored`, and `controller`. After each step the `check_points` bound the error. Then 2 follows
   again, until the interval is covered.
4. The finished map is measured as any flow map is, and `estimate` adds the errors in `thin_layers`.

`subject` ties these together, and `flowmap/work.py` says what each of them costs.
"""
