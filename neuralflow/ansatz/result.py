"""The result of `evolve`."""

from typing import Any

import torch
from torch import Tensor

from neuralflow.ansatz.phi import Phi, unpacked
from neuralflow.errors import CheckpointError, InputError
from neuralflow.runs.solution import Solution
from neuralflow.stepping.path import Layout

_REMEDY = "Pass the function that it was made with: nf.load(path, model=phi)."


class Evolution(Solution):
    """`found(t)` is Φ(θ(t)), and `found.theta(t)` is θ(t). t defaults to the end."""

    kind = "evolution"

    def theta(self, t: Any = None) -> Tensor:
        return self._over_time(lambda form, flat: unpacked(form[0], flat.clone()), self._times(t))

    def forward(self, t: Any = None) -> Tensor:
        if self._model() is None:
            raise CheckpointError(f"A checkpoint holds θ(t), but no code for Φ. {_REMEDY}")

        def values(form: tuple[Layout, Phi], thetas: Tensor) -> Tensor:
            found = [form[1](flat) for flat in thetas]
            return torch.stack(found) if found else form[0]["values"][None][:0]

        return self._over_time(values, self._times(t))

    def _form(self, layout: Layout, model: Any) -> tuple[Layout, Phi | None]:
        if model is None:
            return layout, None
        try:
            phi = Phi(model, layout)
            fits = phi.fits()
        except InputError as error:
            raise CheckpointError(f"{error} {_REMEDY}") from error
        if not fits:
            raise CheckpointError(f"This phi is another function than was saved. {_REMEDY}")
        return layout, phi

    def _model(self) -> Any:
        phi = self._forms[0][1]
        return None if phi is None else phi.user.function
