"""The order that the theory predicts for a series of runs, and the slope that they show."""

from collections.abc import Sequence

from neuralflow.reports.convergence import Convergence, convergence
from neuralflow.reports.sweep_table import SweepRun
from neuralflow.stepping.methods import rosenbrock
from neuralflow.stepping.settings import ROSENBROCK
from neuralflow.stepping.tableaux import TABLEAUX

_STRANG_ORDER = 2


def predicted_order(runs: Sequence[SweepRun], key: str) -> int | None:
    """Return the p with error ≈ C keyᵖ that the theory predicts for these runs, if there is one.

    It is 1 for ε and the tolerances. For h it is the order of the method, if all runs share one.
    """
    if key in ("eps", "tol", "rtol"):
        return 1
    # A run without a result does not tell what its method `auto` would have been.
    orders = {_order_of_method(run) for run in runs if run.status != "unfinished"}
    return orders.pop() if key == "h" and len(orders) == 1 else None


def fitted_slope(runs: Sequence[SweepRun], key: str, quantity: str) -> Convergence | str | None:
    """Return the fit, or words if the runs show no slope, or None if no order is predicted.

    Unreliable runs count, since their errors are known too. Often it is just they that converge.
    """
    order = predicted_order(runs, key)
    if order is None:
        return None
    errors = [run.positive_result(quantity) for run in runs]
    return convergence([run.settings[key] for run in runs], errors, order)


def _order_of_method(run: SweepRun) -> int | None:
    if run.settings.get("subject") == "descent":
        return None  # its time is artificial
    method = str(run.result.get("method") or run.settings.get("method")).removeprefix("strang_")
    if method == ROSENBROCK:
        return rosenbrock.ORDER
    tableau = TABLEAUX.get("rk4" if method == "auto" else method)
    order = tableau.order if tableau else run.settings.get("method.order")
    if order and run.settings.get("variant") == "strang":
        return min(order, _STRANG_ORDER)
    return order
