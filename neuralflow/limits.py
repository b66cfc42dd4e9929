"""The limits on the size of a request."""

from neuralflow.errors import InputError

MAX_NODES = 20_000_000
MAX_PARAMETERS = 20_000  # that a step moves
MAX_MODEL = 5_000_000
MAX_JACOBIAN = 2**29  # where it is kept whole
MAX_STEPS = 5_000_000
MAX_PATH_BYTES = 16 * 2**30


def check_nodes(nodes: int, dimension: int) -> None:
    # Nodes, values, slopes and residuals of seven stages: about 40 arrays of this size.
    _limit("nodes", nodes, MAX_NODES, 40 * 8 * nodes * dimension, "Use fewer nodes.")


def check_parameters(parameters: int, remedy: str = "Use a smaller model.") -> None:
    _limit("parameters", parameters, MAX_PARAMETERS, 6 * 8 * parameters**2, remedy)


def check_model(parameters: int) -> None:
    # Copies of the weights, and the activations at a few thousand nodes.
    _limit("parameters", parameters, MAX_MODEL, 400 * parameters, "Use a smaller model.")


def check_jacobian(entries: int, parameters: int) -> None:
    size = entries * parameters
    _limit(
        "entries of the Jacobian", size, MAX_JACOBIAN, 8 * size, "Use fewer values or parameters."
    )


def check_steps(steps: int, parameters: int) -> None:
    per_step = 8 * (4 * parameters + 16)
    most = min(MAX_STEPS, MAX_PATH_BYTES // per_step)
    _limit("steps", steps, most, steps * per_step, "Use a larger h or a shorter interval.")


def _limit(what: str, count: int, most: int, needed_bytes: int, remedy: str) -> None:
    if count > most:
        raise InputError(
            f"{count:,} {what} are beyond the limit of {most:,}, and would need about "
            f"{max(1, needed_bytes // 2**30):,} GB of memory. {remedy}"
        )
