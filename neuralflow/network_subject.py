"""The base of flow maps and PDEs, whose u is a network on a domain.

It makes the network from the options, puts three quadrature rules on the domain, and holds the
options of the first fit. In a distributed run it checks that all ranks have the same problem.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from torch import Tensor

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.options import option
from neuralflow.parametrizations.layouts import fingerprint, layout_of
from neuralflow.parametrizations.mlp import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.options import ModelOptions
from neuralflow.parametrizations.sample import Ansatz, Sample
from neuralflow.parametrizations.subsets import subset_option, subset_size
from neuralflow.parametrizations.vetting import check_trainable
from neuralflow.quadrature import Box, Quadrature, Rules
from neuralflow.runs.on_network import OnNetwork
from neuralflow.runs.subject import EvolutionOptions
from neuralflow.stepping.path import Layout
from neuralflow.stepping.problem import P
from neuralflow.stored import required

#: The options that describe a network, its nodes and its first fit.
NETWORK_OPTIONS = frozenset(
    ("hidden", "model", "activation", "jacobian", "quadrature", "first_fit", "subset")
)
#: These options rule out steps on a subset. Only flow maps have `links`.
_NEED_ALL_PARAMETERS = ("metric", "links")


@dataclass(frozen=True, kw_only=True)
class NetworkOptions(ModelOptions, EvolutionOptions):
    shared = True
    subset: int | bool | None = subset_option()
    first_fit: FirstFit | None = option(None, "a `FirstFit`", checks.instance_of(FirstFit))
    conserve: Sequence[Callable[..., Tensor]] = option(
        (), "invariants or densities, whose integrals are kept", checks.several, load="names"
    )


class Samples(NamedTuple):
    """One network on three sets of points. The ranks share the first two."""

    train: Sample  # the nodes of the least-squares problems
    check: Sample  # other nodes, which show whether those resolve the defect
    test: Sample  # where errors are measured, without weights on the outputs


class NetworkSubject(OnNetwork[P]):
    """A subclass's constructor calls `set_up`, then `enter`, and then checks that the ranks agree.

    A layout holds the `domain`, the `quadrature`, and the entries that store the network.
    """

    options: NetworkOptions

    def __init__(self, options: NetworkOptions, stored: Layout | None) -> None:
        super().__init__(options)
        self.stored = stored
        # Each subject declares `domain` itself, at its own place among the positional arguments.
        self.box = self.box_of(vars(options)["domain"])
        self.ranks = options.ranks(options.distributed, checks.usable_device(options.device))
        if stored and required(stored, "domain") != self.box.pairs:
            raise InputError(f"The stored run has the domain {stored['domain']}. Repeat that.")

    def box_of(self, domain: object) -> Box:
        """Return the user's domain. A subclass may take other kinds than a box."""
        return Box(domain, checks.usable_device(self.options.device))

    def set_up(self, inputs: int, outputs: int, hidden: Sequence[int], gain: float = 1.0) -> Layout:
        """Make the first network, and return its layout.

        Unless the user has given a model, it is the built-in one, with `hidden` as the default
        widths and with its first weights scaled by `gain`.
        """
        options = self.options
        model = options.model
        if model is None:
            widths = hidden if options.hidden is None else options.hidden
            model = mlp(inputs, widths, outputs, options.activation, options.seed, gain)
        elif options.hidden is not None:
            raise InputError("Give either hidden or model, not both.")
        self.network = Network(model, inputs, options.jacobian, self.box.half.device, options.seed)
        conflicts = (name for name in _NEED_ALL_PARAMETERS if vars(options).get(name) is not None)
        self.network.subset = subset_size(
            len(self.network.theta0),
            self.box.dimension,
            options,
            self.stored,
            is_given=options.model is not None or options.hidden is not None,
            conflicting_option=next(conflicts, ""),
        )
        check_trainable(self.network)
        if self.network.outputs != outputs:
            raise InputError(f"The model must have {outputs} outputs, not {self.network.outputs}.")
        self.model = self.network.module
        self.quadrature = options.quadrature or Quadrature()
        entries = {"domain": self.box.pairs, "quadrature": _quadrature_entries(self.quadrature)}
        return entries | layout_of(self.network)

    def unused_options(self) -> dict[str, str]:
        return (self.options.quadrature or Quadrature()).unused_in(self.box.dimension)

    def quadrature_of(self, layout: Layout) -> Quadrature:
        """Return a segment's quadrature. Release 1 stored none, and then it is the call's own."""
        entries = required(layout, "quadrature")
        if entries is None:
            return self.quadrature
        return Quadrature(
            order=required(entries, "order"),
            cells=required(entries, "cells"),
            sobol=required(entries, "sobol"),
        )

    def rules(self, quadrature: Quadrature, network: Network) -> Rules:
        """Return the rules to train on, to check the nodes with, and to measure errors."""
        d = self.box.dimension
        return quadrature.rules(d, network.parameters_for_quadrature(d), network.outputs)

    def rules_of(self, layout: Layout, network: Network) -> Rules:
        """Return those three rules for a segment."""
        return self.rules(self.quadrature_of(layout), network)

    def samples(
        self, layout: Layout, ansatz: Ansatz | None = None, weights: Tensor | None = None
    ) -> Samples:
        """Return a segment's network on its three rules. `weights` are those of its outputs."""
        network = self.network_of(layout)
        train, check, test = self.rules_of(layout, network)
        return Samples(
            train=Sample(network, train, self.ranks, ansatz, weights),
            check=Sample(network, check, self.ranks, ansatz, weights),
            test=Sample(network, test, ansatz=ansatz),
        )

    @property
    def first_fit_options(self) -> FirstFit:
        """The options of the first fit, with its tolerance filled in."""
        return (self.options.first_fit or FirstFit()).for_run(self.settings, self.problem)

    def first_fit_key(self) -> Any:
        """Return a list. A subclass adds what its target depends on, or returns None."""
        return self._network_key()

    def require_same_problem(self, **facts: object) -> None:
        """Raise unless all ranks hold the same problem. `facts` are what the subject adds to it."""
        options = self.options
        settings = [vars(self.settings), options.max_seconds, options.resume is None]
        facts = {"domain": self.box.bounds, "settings": settings} | facts
        if self.model is not None:
            name = "model or its nodes (seed a model of your own alike on each)"
            facts[name] = self._network_key()
        self.ranks.require_equal(facts)

    def _network_key(self) -> list[Any]:
        """Return all that the first fit depends on, apart from its target, as JSON values."""
        return [
            fingerprint(self.network),
            _quadrature_entries(self.quadrature),
            asdict(self.first_fit_options),
            self.options.seed,
            self.network.subset,
        ]


def _quadrature_entries(quadrature: Quadrature) -> dict[str, int | None]:
    return {"order": quadrature.order, "cells": quadrature.cells, "sobol": quadrature.sobol}
