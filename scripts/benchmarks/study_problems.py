"""Parameter studies, their true solutions by SciPy, and the measures of error."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf
from scipy.integrate import ODEintWarning, odeint
from torch import Tensor

import neuralflow as nf
from neuralflow.experiments.config_files import packaged_experiment
from neuralflow.experiments.targets import found_target
from neuralflow.experiments.typed_input import plain_config

#: Right-hand sides on sequences, whose entries are all floats or all tensors.
Rates = Callable[[Any, Sequence[Any], Sequence[Any]], list[Any]]

_TEST_INPUTS = 256
_TEST_SEED = 1975
_TIMES_OF_EACH_KIND = 30
_ALL_TIMES = slice(None)
#: The logarithmic times span so many decades, or the second number in a long interval.
_DECADES = 6
_DECADES_IF_LONG = 9
_LONG_INTERVAL = 1e4
#: The absolute tolerance of the truth is the relative one times this part of a state's size.
_TRUTH_RTOL = 1e-9
_TRUTH_FLOOR = 1e-7


@dataclass(frozen=True)
class Study:
    """The arguments of `train_flow_map`. `rates` is the same field, for SciPy to call faster."""

    field: Callable[[Any, Tensor, Tensor], Tensor]
    domain: dict[str, Any]
    initial: Any
    t_end: float
    rtol: float
    atol: list[float] | None = None
    rates: Rates | None = None

    @classmethod
    def of_experiment(cls, name: str, **changes: Any) -> "Study":
        keys = packaged_experiment(name) | {"subject": "flow_map"} | changes
        config = plain_config(OmegaConf.create(keys))
        field = found_target("field", config["field"]["_target_"])
        domain = {key: nf.Log(*axis["log"]) for key, axis in config["domain"].items()}
        atol = [config["atol"][state] for state in config["initial"]] if "atol" in config else None
        return cls(field, domain, config["initial"], config["t_end"], config["rtol"], atol)

    @classmethod
    def of_rates(cls, rates: Rates, **arguments: Any) -> "Study":
        def field(t: Tensor, y: Tensor, p: Tensor) -> Tensor:
            return torch.stack(rates(t, y.unbind(-1), p.unbind(-1)), -1)

        return cls(field, rates=rates, **arguments)

    @property
    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rates"}

    @property
    def floor(self) -> np.ndarray | None:
        return None if self.atol is None else np.array(self.atol) / self.rtol

    @property
    def times(self) -> np.ndarray:
        """Half are evenly spaced, and half by their logarithm."""
        decades = _DECADES_IF_LONG if self.t_end > _LONG_INTERVAL else _DECADES
        even = np.linspace(0, 1, _TIMES_OF_EACH_KIND + 1)[1:]
        early = np.logspace(-decades, 0, _TIMES_OF_EACH_KIND, endpoint=False)
        return self.t_end * np.unique(np.round(np.r_[even, early], 15))

    def inputs_at(self, z: np.ndarray) -> np.ndarray:
        """Return the inputs (n, m) at points z of [-1, 1]^m."""
        columns = []
        for axis, share in zip(self.domain.values(), (z.T + 1) / 2):
            if isinstance(axis, nf.Log):
                columns.append(axis.low * (axis.high / axis.low) ** share)
            else:
                columns.append(axis[0] + (axis[1] - axis[0]) * share)
        return np.stack(columns, 1)

    def start(self, p: np.ndarray) -> np.ndarray:
        if callable(self.initial):
            return self.initial(torch.from_numpy(p)).numpy()
        named = dict(zip(self.domain, p.T))
        columns = [named.get(entry, entry) + np.zeros(len(p)) for entry in self.initial.values()]
        return np.stack(columns, 1)

    @torch.inference_mode()
    def solve(self, p: np.ndarray, rtol: float, atol: Any) -> np.ndarray:
        """Return the states (times, d) for one input, by LSODA."""
        inputs = torch.from_numpy(p)
        numbers = p.tolist()

        def rate(y: np.ndarray, t: float) -> Any:
            if self.rates is not None:
                return self.rates(t, y.tolist(), numbers)
            return self.field(t, torch.from_numpy(y), inputs).numpy()

        start = self.start(p[None])[0]
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            return odeint(rate, start, [0, *self.times], rtol=rtol, atol=atol, mxstep=10**6)[1:]


@dataclass(frozen=True)
class Truth:
    """The solutions for fresh random inputs, which no contender has seen."""

    study: Study
    z: np.ndarray  # (n, m), in [-1, 1]^m
    states: np.ndarray  # (times, n, d)

    @classmethod
    def of(cls, study: Study, cache: Path) -> "Truth":
        """The file's name is a digest of the problem, so a changed one is solved anew."""
        z = np.random.default_rng(_TEST_SEED).uniform(-1, 1, (_TEST_INPUTS, len(study.domain)))
        p = study.inputs_at(z)
        facts = np.r_[p.ravel(), study.start(p).ravel(), study.times, _TRUTH_RTOL, _TRUTH_FLOOR]
        rates = [_some_rates(study, t, p) for t in study.times[-3:]]
        text = " ".join(f"{number:.8e}" for number in np.r_[facts, np.ravel(rates)])
        path = cache / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.npy"
        if not path.exists():
            centre = study.inputs_at(np.zeros_like(z[:1]))
            rough = study.solve(centre[0], 1e-5, 1e-12 * np.abs(study.start(centre)).max())
            atol = _TRUTH_RTOL * _TRUTH_FLOOR * np.abs(rough).max(0)
            states = np.stack([study.solve(each, _TRUTH_RTOL, atol) for each in p], 1)
            cache.mkdir(parents=True, exist_ok=True)
            np.save(path, states)
        return cls(study, z, np.load(path))

    @property
    def inputs(self) -> np.ndarray:
        return self.study.inputs_at(self.z)

    def error(self, found: np.ndarray, at: np.ndarray | slice = _ALL_TIMES) -> float:
        """Return the relative error of docs/errors.md, for the worst component and time.

        `found` holds the states (times, n, d) at the study's times with the indices `at`.
        """
        study = self.study
        errors = _rms(_as_judged(found - self.states[at], self.states[at], study.floor))
        return _worst(errors / scales(study, study.start(self.inputs), self.states)[at])

    def overall_error(self, found: np.ndarray) -> float:
        """Return the same, but over each component's spread in all of the study.

        With `atol` it is instead over |y| plus a millionth of the component's largest value.
        """
        states = self.states
        sizes = states.std((0, 1))
        if self.study.atol is not None:
            sizes = np.abs(states) + 1e-6 * np.abs(states).max((0, 1))
        return _worst(_rms((found - states) / sizes))


def scales(study: Study, start: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return (times, d), what the errors are divided by. Every state of a study moves.

    This follows docs/errors.md, and shares no code with the measurements of a run.
    """
    floor = study.floor
    change = _rms(_as_judged(states - start, states, floor)).max(0)
    by_change = max(1, 0.01 / study.rtol) * change
    if floor is not None:
        granted = _rms(_as_judged(floor, states, floor)).min(0)
        return np.minimum(np.ones_like(states[:, 0]), by_change + granted)
    spreads = states.std(1)
    if_flat = np.maximum(spreads.max(0), 0.01 * change)
    least = np.where(np.ptp(start, axis=0) == 0, if_flat, start.std(0))
    return np.minimum(np.maximum(spreads, least), by_change)


def _some_rates(study: Study, t: float, p: np.ndarray) -> np.ndarray:
    y = np.random.default_rng(0).uniform(0.5, 1, study.start(p).shape)
    return study.field(torch.tensor(t), torch.from_numpy(y[:4]), torch.from_numpy(p[:4])).numpy()


def _as_judged(differences: np.ndarray, states: np.ndarray, floor: np.ndarray | None) -> np.ndarray:
    return differences if floor is None else differences / (np.abs(states) + floor)


def _rms(values: np.ndarray) -> np.ndarray:
    """Return (times, d) for values (times, n, d)."""
    return np.sqrt(np.square(values).mean(1))


def _worst(errors: np.ndarray) -> float:
    return float(np.where(np.isnan(errors), np.inf, errors).max())
