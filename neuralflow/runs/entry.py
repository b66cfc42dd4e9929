"""The way in for Python callers: a function from a subject's options, and a run to its end."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from neuralflow.checks import one_of
from neuralflow.errors import DivergenceError, NeuralFlowWarning
from neuralflow.runs.bar import Bar
from neuralflow.runs.clock import time_limit
from neuralflow.runs.resuming import subject_for
from neuralflow.runs.run import Run
from neuralflow.runs.subject import RunOptions, Subject

_P = ParamSpec("_P")
_Options = TypeVar("_Options", bound=RunOptions)
_Result = TypeVar("_Result")


def taking(
    kind: Callable[_P, _Options],
) -> Callable[[Callable[[_Options], _Result]], Callable[_P, _Result]]:
    """Turns a function of one options object into one that takes, and documents, each option."""
    declared: Any = kind
    signature, docs = inspect.signature(kind), {f.name: f.metadata["doc"] for f in fields(declared)}

    def decorate(function: Callable[[_Options], _Result]) -> Callable[_P, _Result]:
        @wraps(function, ("__module__", "__name__", "__qualname__"))
        def public(*args: _P.args, **kwargs: _P.kwargs) -> _Result:
            ranks = declared.ranks(kwargs.get("distributed", True), kwargs.get("device", "cpu"))
            with ranks.together():
                for name in kwargs:
                    one_of("A keyword", name, docs)
                options = kind(*args, **kwargs)
                with time_limit(options.max_seconds, ranks):
                    return function(options)

        listed = "".join(f"\n    {name}: {docs[name]}" for name in signature.parameters)
        public.__doc__ = f"{inspect.getdoc(function)}\n\nArgs:{listed}"
        returned = inspect.signature(function).return_annotation
        vars(public)["__signature__"] = signature.replace(return_annotation=returned)
        return public

    return decorate


def solve(kind: type[Subject], options: RunOptions) -> Any:
    """Divergence raises, and a result that is unreliable or cut short warns."""
    run = Run(*subject_for(kind, options, options.resume))
    try:
        with closing(Bar(run, options.progress)) as bar:
            for step in run:
                bar(step)
                if options.callback is not None:
                    options.callback(step)
        solution = run.solution(run.result())
    except DivergenceError as failure:
        failure.partial = run.solution(run.result(failure))
        raise
    if solution.status != "ok":
        reasons = " ".join(solution.report["reasons"])
        advice = " Pass it as `resume` to go on." * (solution.status == "interrupted")
        message = f"The result is {solution.status}. {reasons}{advice}"
        warnings.warn(message, NeuralFlowWarning, stacklevel=4)
    return solution
