"""The way in for Python callers: a public function from a subject's options, and its run."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from neuralflow.errors import DivergenceError, InputError, warn
from neuralflow.runs.bar import progress_bar
from neuralflow.runs.conclusion import result_of
from neuralflow.runs.resuming import subject_for
from neuralflow.runs.run import Run
from neuralflow.runs.schemes import Schemes
from neuralflow.runs.subject import RunOptions
from neuralflow.spelling import did_you_mean
from neuralflow.stepping.clock import time_limit

_P = ParamSpec("_P")
_Options = TypeVar("_Options", bound=RunOptions)
_Result = TypeVar("_Result")


def public_function(
    kind: Callable[_P, _Options],
) -> Callable[[Callable[[_Options], _Result]], Callable[_P, _Result]]:
    """Turn a function of one options object into one that takes, and documents, each option."""
    declared: Any = kind
    signature = inspect.signature(kind)
    docs = {each.name: each.metadata["doc"] for each in fields(declared)}

    def decorate(function: Callable[[_Options], _Result]) -> Callable[_P, _Result]:
        @wraps(function, ("__module__", "__name__", "__qualname__"))
        def public(*args: _P.args, **kwargs: _P.kwargs) -> _Result:
            ranks = declared.ranks(kwargs.get("distributed", True), kwargs.get("device", "cpu"))
            with ranks.failing_together():
                for name in kwargs:
                    if name not in docs:
                        raise InputError(
                            f"{function.__name__} has no keyword {name!r}."
                            f"{did_you_mean(name, docs)} It takes {', '.join(docs)}."
                        )
                options = kind(*args, **kwargs)
                with time_limit(options.max_seconds, ranks):
                    return function(options)

        listed = "".join(f"\n    {name}: {docs[name]}" for name in signature.parameters)
        public.__doc__ = f"{inspect.getdoc(function)}\n\nArgs:{listed}"
        returned = inspect.signature(function).return_annotation
        vars(public)["__signature__"] = signature.replace(return_annotation=returned)
        return public

    return decorate


def solve(schemes: Schemes, options: RunOptions) -> Any:
    """Make a run, and return its `Result`. Divergence raises, and any other trouble warns."""
    with progress_bar(options.progress) as bar:
        run = Run(*subject_for(schemes, options, options.resume))
        bar.follow(run)
        try:
            for step in run:
                bar(step)
                if options.callback is not None:
                    options.callback(step)
            solution = run.solution(result_of(run))
        except DivergenceError as failure:
            failure.partial = run.solution(result_of(run, failure))
            raise
    if solution.status != "ok":
        sentences = [f"The result is {solution.status}.", *solution.report["reasons"]]
        if solution.status == "interrupted":
            sentences.append("Pass it as `resume` to go on.")
        warn(" ".join(sentences))
    return solution
