"""Reads the user's `boundary`: which side of the box gets which condition.

A list of conditions goes by axes and sides. A list within a condition goes by components. Where a
user may well have meant the other, a *doubt* says how the list was read, and how to write either
meaning so that it has only one.
"""

from collections.abc import Sequence
from typing import Any

from neuralflow.errors import InputError
from neuralflow.pde.conditions import (
    Condition,
    Datum,
    Robin,
    coefficient_pairs,
    coefficients_of,
    data_entries,
    is_list,
)

_NAMED_CONDITIONS = ("periodic", "dirichlet", "neumann", "open")
#: The a and b of the names that can apply to one component alone.
_COEFFICIENTS_OF_NAMES = {"dirichlet": (1.0, 0.0), "neumann": (0.0, 1.0), "open": (0.0, 0.0)}

BY_COMPONENT_HINT = (
    "For a condition on each component, give Robin an a, a b and a g for each: "
    "Robin([1, 0], [0, 1], [g0, g1]) means u₀ = g0 and ∂u₁/∂n = g1."
)


def conditions_by_side(boundary: Any, dimension: int, components: int) -> list[Condition]:
    """Check the user's `boundary`, and return a condition for each side of the box.

    `boundary` is one condition for all sides, or a list with an entry for each axis. An entry is a
    condition or a (low, high) pair. In the result, axis k has the places 2k and 2k + 1.
    """
    hint = _hint(boundary, components)
    pairs = [
        list(entry) if _is_sequence(entry) else [entry, entry]
        for entry in _by_axis(boundary, dimension)
    ]
    if len(pairs) != dimension or any(len(pair) != 2 for pair in pairs):
        raise InputError(
            f"boundary needs one condition, or one for each of the {dimension} axes. An axis may "
            f"have a (low, high) pair.{hint}"
        )
    for axis, pair in enumerate(pairs):
        for condition in pair:
            if not _is_condition(condition):
                raise InputError(
                    f"boundary must be one of {', '.join(_NAMED_CONDITIONS)}, or a Dirichlet(g), "
                    f"Neumann(g) or Robin(a, b, g); got {condition!r}.{hint}"
                )
            if isinstance(condition, Robin):
                _check_lengths(condition, components)
        if pair.count("periodic") == 1:
            raise InputError(
                f"Axis {axis} is periodic on one side only. It must be on both, and for all "
                "components."
            )
    return [condition for pair in pairs for condition in pair]


def doubts_about_lists(boundary: Any, dimension: int, components: int) -> list[str]:
    """Return a warning for each list in a box's valid `boundary` that has two meanings.

    A (low, high) pair within the list of axes has only one, and so has whatever stands in a pair.
    """
    if not _is_sequence(boundary):
        places = {dimension: "axis", 2 * dimension: "side"}
        return _doubts_about_data(boundary, places.get(components))
    doubts = []
    if _could_go_by_component(boundary, components) and _differ(boundary):
        doubts.append(_doubt_about_conditions(boundary, dimension))
    place = "side" if components == 2 else None
    for entry in _by_axis(boundary, dimension):
        doubts += _doubts_about_data(entry, place)
    return list(dict.fromkeys(doubts))


def _by_axis(boundary: Any, dimension: int) -> list[Any]:
    if not _is_sequence(boundary):
        return [boundary] * dimension
    if dimension == 1 and len(boundary) == 2:  # the pair of the only axis
        return [boundary]
    return list(boundary)


def _is_sequence(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _is_condition(value: object) -> bool:
    return isinstance(value, Robin) or (isinstance(value, str) and value in _NAMED_CONDITIONS)


def _check_lengths(robin: Robin, components: int) -> None:
    lengths = {
        name: len(coefficients_of(name, value))
        for name, value in (("a", robin.a), ("b", robin.b))
        if is_list(value)
    }
    data = data_entries(robin.g)
    if len(data) > 1:
        lengths["g"] = len(data)
    for name, length in lengths.items():
        if length != components:
            raise InputError(
                f"The boundary's {name} is a list of {length}, but u has {components} values for "
                "each point. A list within a condition goes by components. For the sides, write a "
                "(low, high) pair for each axis, as in boundary=[[Dirichlet(0), Neumann(1)]]."
            )


# Lists that have two meanings.


def _could_go_by_component(boundary: Any, components: int) -> bool:
    """Return whether this is a list of as many conditions as components, each fit for one."""
    if components == 1 or not _is_sequence(boundary) or len(boundary) != components:
        return False
    return all(_suits_one_component(entry) for entry in boundary)


def _suits_one_component(entry: object) -> bool:
    """A function does not count: it must give all components, which settles the meaning."""
    if not isinstance(entry, Robin):
        return isinstance(entry, str) and entry in _COEFFICIENTS_OF_NAMES
    data = data_entries(entry.g)
    return _has_plain_coefficients(entry) and len(data) == 1 and not callable(data[0])


def _has_plain_coefficients(robin: Robin) -> bool:
    return not is_list(robin.a) and not is_list(robin.b)


def _terms(condition: Condition) -> tuple[float, float, Datum | str]:
    """Return a, b and g of a condition that suits one component."""
    if isinstance(condition, str):
        g = "its initial values" if condition == "dirichlet" else 0.0
        return *_COEFFICIENTS_OF_NAMES[condition], g
    return *coefficient_pairs(condition, 1)[0], data_entries(condition.g)[0]


def _differ(conditions: Sequence[Condition]) -> bool:
    return len({_terms(condition) for condition in conditions}) > 1


def _doubt_about_conditions(conditions: Sequence[Condition], dimension: int) -> str:
    texts = [_text_of_condition(condition) for condition in conditions]
    place = "side" if dimension == 1 else "axis"
    return (
        f"boundary=[{', '.join(texts)}] is read as one condition for each {place}, which holds for "
        f"all {len(conditions)} components. To say so without this warning, write "
        f"boundary=[{_text_of_pairs(texts, place)}]. For one condition for each component, write "
        f"{_text_by_component(conditions)}."
    )


def _doubts_about_data(entry: object, place: str | None) -> list[str]:
    """`place` names what the entry covers as many of as u has components, if anything."""
    if place is None or not isinstance(entry, Robin) or not _has_plain_coefficients(entry):
        return []
    data = data_entries(entry.g)
    if all(datum == data[0] for datum in data):
        return []
    a, b = coefficient_pairs(entry, 1)[0]
    by_component = _text_of_robin([a] * len(data), [b] * len(data), data)
    texts = [_text_of_plain(a, b, _text_of_datum(datum, k)) for k, datum in enumerate(data)]
    return [
        f"The g of {_text_of_plain(a, b, _text_of_list(data))} is read as one value for each "
        f"component, and not for each {place}. To say so without this warning, write "
        f"{by_component}. For one value for each {place}, give boundary a (low, high) pair for "
        "each axis: "
        f"{_text_of_pairs(texts, place)}."
    ]


def _hint(boundary: Any, components: int) -> str:
    """Return what an error about the layout of `boundary` adds for a system."""
    if _could_go_by_component(boundary, components):
        return f" For one condition for each component, write {_text_by_component(boundary)}."
    return f" {BY_COMPONENT_HINT}" if components > 1 else ""


# Conditions as the user would write them.


def _text_by_component(conditions: Sequence[Condition]) -> str:
    a, b, g = zip(*map(_terms, conditions))
    text = f"boundary={_text_of_robin(a, b, g)}"
    if "dirichlet" in conditions:
        text += ", where each g is the number or the function g(t, x) to hold that component at"
    return text


def _text_of_pairs(texts: list[str], place: str) -> str:
    """Write conditions for all sides, or for all axes, as pairs in the brackets that YAML knows."""
    pairs = zip(texts[::2], texts[1::2]) if place == "side" else zip(texts, texts)
    return ", ".join(f"[{low}, {high}]" for low, high in pairs)


def _text_of_condition(condition: Condition) -> str:
    if isinstance(condition, str):
        return repr(condition)
    a, b, g = _terms(condition)
    return _text_of_plain(a, b, _text_of_datum(g, 0))


def _text_of_plain(a: float, b: float, g: str) -> str:
    if (a, b) == (1, 0):
        return f"Dirichlet({g})"
    if (a, b) == (0, 1):
        return f"Neumann({g})"
    return f"Robin({_text_of_datum(a, 0)}, {_text_of_datum(b, 0)}, {g})"


def _text_of_robin(a: Sequence[float], b: Sequence[float], g: Sequence[Datum | str]) -> str:
    return f"Robin({_text_of_list(a)}, {_text_of_list(b)}, {_text_of_list(g)})"


def _text_of_list(entries: Sequence[Datum | str]) -> str:
    return f"[{', '.join(_text_of_datum(entry, k) for k, entry in enumerate(entries))}]"


def _text_of_datum(datum: Datum | str, index: int) -> str:
    """Write a number with all its digits. Anything else gets the name g0, g1 and so on."""
    if isinstance(datum, float | complex):
        return repr(datum).removesuffix(".0")
    return f"g{index}"
