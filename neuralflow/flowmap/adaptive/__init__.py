"""The adaptive scheme of flow maps: a chain of small networks, fitted to classical solves.

The interval is cut into time slabs. On each, one *link* x ↦ x + N(x) approximates the flow, and the
map is the composition of the links. The scheme is this project's own, and docs/sizing.md describes
it for users. A run goes through the modules in this order.

1. `pilot_solve` follows many states roughly, to learn their spread and how errors grow.
   All true states come from `flowmap/classical_solver.py`, at the points of `point_sets`.
2. `adaptation` has the `planner` choose the next link. For each length that it tries, `time_slab`
   gives the training states, `error_allocation` the errors allowed, `sparsity` the networks'
   inputs, `fit_problem` the least-squares problem, and `width` the number of neurons. `candidate`
   fits the hidden layer. `slab_ends` allows for the rounding of t. The chosen link is stored as
   `link_layout` says.
3. The common time loop moves the link's last layer through its slab, with `problem`, the method in
   `anchored`, and `controller`. After each step the `check_points` bound the error. Then 2 follows
   again, until the interval is covered.
4. The finished map is measured as any flow map is, and `estimate` adds the errors in `thin_layers`.

`subject` ties these together, and `flowmap/work.py` says what each of them costs.
"""
