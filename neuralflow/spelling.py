"""Suggests the known name that a user has probably meant."""

import difflib
from collections.abc import Iterable

#: A known name is suggested if difflib's ratio of likeness, from 0 to 1, is at least this.
_MIN_LIKENESS = 0.65
#: Our names, with the spelled-out ones and those of other solvers. They are compared in lower case
#: and without underscores. Where a word stands for several names, the first known one is meant.
_OTHER_NAMES = {
    "eps": "epsilon ε regularization regularisation reg damping ridge lambda lam",
    "h": "dt delta_t step step_size time_step tau",
    "rtol": "relative_tolerance rel_tol tolerance accuracy",
    "tol": "atol absolute_tolerance abs_tol tolerance accuracy",
    "t_end": "t tmax t_final tf t1 t_stop end_time final_time stop_time horizon duration t_span",
    "t_start": "t0 tmin t_init t_initial t_begin start_time initial_time",
    "max_steps": "steps n_steps num_steps max_num_steps max_iter max_iterations iterations epochs",
    "max_seconds": "timeout time_limit max_time wall_time",
    "method": "integrator algorithm stepper optimizer",
    "hidden": "layers hidden_layers hidden_sizes hidden_dims widths width neurons",
    "seed": "random_state random_seed rng",
    "threads": "num_threads n_threads n_jobs",
    "progress": "verbose progress_bar",
    "domain": "box bounds",
    "boundary": "bc bcs boundary_conditions",
    "initial": "u0 y0 ic initial_condition",
    "field": "f fun func vector_field rhs",
    "rhs": "f fun func field",
    "dopri5": "rk45 ode45 dormand_prince",
    "bosh3": "rk23 ode23",
    "implicit_euler": "backward_euler",
}


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a space and a sentence that suggests the nearest known name, or "" if none is near.

    A dotted name is also matched by its last part, so that `hidden` suggests `model.hidden`.
    """
    # Of two names with the same last part, the one with fewer dots comes later and wins.
    others = sorted(set(known) - {word}, key=lambda name: (-name.count("."), name))
    names = {_plain(name.rpartition(".")[2]): name for name in others}
    names |= {_plain(name): name for name in others}
    for ours, customary in _OTHER_NAMES.items():
        meant = names.get(_plain(ours))
        if meant is not None:
            names = {_plain(other): meant for other in customary.split()} | names
    # A key in a group is looked for within that group first.
    group, _, last = word.rpartition(".")
    siblings = [name for name in others if group and name.rpartition(".")[0] == group]
    within_group = did_you_mean(last, siblings) if siblings else ""
    nearest = difflib.get_close_matches(_plain(word), sorted(names), n=1, cutoff=_MIN_LIKENESS)
    return within_group or (f" Did you mean {names[nearest[0]]}?" if nearest else "")


def _plain(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")
