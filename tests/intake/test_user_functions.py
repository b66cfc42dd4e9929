"""Callables as users write them, in every subject: the right value, or the real cause."""

import math
import threading

import numpy as np
import pytest
import torch
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import CubicSpline, PchipInterpolator, interp1d
from torch import nn

import neuralflow as nf
from neuralflow.flowmap.fields import lotka_volterra
from neuralflow.intake.field import Field
from tests.helpers import ROUGH_FIT, doubles, random

LINE = [(0, 1)]
CIRCLE = [(0, 2 * math.pi)]
X = doubles(0.5, 2.0, 4.0)
SMALL = {"hidden": [5], "quadrature": nf.Quadrature(order=32), "first_fit": ROUGH_FIT}
MATRIX = doubles([1, 2], [3, 5])


def sine(x):
    return x[:, 0].sin()


def spike(at, width, interpolant=None):
    """Of area about 1, from a table over [0, 1]."""
    times = np.arange(0, 1 + width / 2, width)
    values = (np.abs(times - at) < width / 2) / width
    return interpolant(times, values) if interpolant else lambda t: np.interp(t, times, values)


# Each solves u' = rate(t, u) for a scalar u in one subject, and returns u(1) with its start.
def as_flow(rate, **options):
    return float(nf.train_flow_map(rate, LINE, **SMALL | options)([0.5])), 0.5


def as_pde(rate, **options):
    rhs = lambda t, x, u, d, *more: rate(t, u, *more)  # noqa: E731
    found = nf.solve_pde(rhs, lambda x: 1 + sine(x) / 2, CIRCLE, **SMALL | options)
    return float(found(0.0)), 1.0


def as_matrix(rate, **options):
    return float(nf.solve_low_rank(rate, MATRIX, 2, **options)()[0, 0]), 1.0


subjects = pytest.mark.parametrize("solve", [as_flow, as_pde, as_matrix])


@subjects
@pytest.mark.parametrize("interpolant", [None, PchipInterpolator])
@pytest.mark.slow
def test_a_tabulated_spike_is_found(solve, interpolant):
    drive = spike(0.736, 0.002, interpolant)
    found, start = solve(lambda t, u: float(drive(t)) + math.cos(t) - u, tol=1e-2)
    pulse = quad(lambda t: drive(t) * math.exp(t - 1), 0.73, 0.74, points=[0.734, 0.736, 0.738])[0]
    wave = (math.cos(1) + math.sin(1) - 1 / math.e) / 2
    assert found == pytest.approx(start / math.e + pulse + wave, abs=5e-3)


@pytest.mark.slow
def test_the_reference_sees_a_pulse_that_given_steps_miss():
    drive = spike(0.736, 0.002, CubicSpline)
    for solve in (as_flow, as_matrix):
        with pytest.warns(nf.NeuralFlowWarning, match="above the bound|as large as the solution"):
            solve(lambda t, u: 10 * drive(t) - u, eps=1e-3, h=0.1)
    with pytest.warns(nf.NeuralFlowWarning, match="pulse near t = 0.7"):
        as_pde(lambda t, u: float(drive(t)) - u, eps=1e-3, h=0.1)


@subjects
def test_args_arrive_unchanged_at_each_call(solve):
    def rate(t, u, factor, offset):
        factor *= 2
        u *= -factor
        return u + offset

    found, start = solve(rate, args=(doubles(1.0)[0], 0.0), tol=1e-2)
    assert found == pytest.approx(start * math.exp(-2), abs=5e-3)


def test_a_potential_with_args_that_overwrites_x_in_float32():
    def potential(x, stiffness):
        x *= x
        return (stiffness * x[:, 0].float()).numpy()

    psi = nf.solve_schroedinger(potential, 1.0, args=0.5, gaussians=1)
    assert psi.report["position_0"] == pytest.approx(math.cos(1), abs=1e-4)
    assert psi.error <= min(psi.error_bound, 1e-3)


@subjects
def test_a_rate_from_autograd(solve):
    def rate(t, u):
        return -torch.autograd.grad((u**2).sum() / 2, u, create_graph=True)[0]

    found, start = solve(rate, tol=1e-2)
    assert found == pytest.approx(start / math.e, abs=5e-3)


@subjects
@pytest.mark.parametrize("rate", [lambda t, u: -u.float(), lambda t, u: -u.float().double()])
def test_float32_is_coped_with(solve, rate):
    found, start = solve(rate, tol=1e-2)
    assert found == pytest.approx(start / math.e, abs=5e-3)


def test_float32_is_named_when_it_is_why_tol_is_missed():
    with pytest.warns(nf.NeuralFlowWarning, match="float32"):
        as_matrix(lambda t, u: -u.float(), tol=1e-10)


def test_a_float32_network_in_a_closure_is_computed_in_float64():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))
    flow = nf.train_flow_map(lambda t, y: net(y), LINE, **SMALL)
    assert net[0].weight.dtype == torch.float32
    net.double()
    exact = solve_ivp(lambda t, y: net(torch.tensor(y)).detach(), (0, 1), [0.3], rtol=1e-9)
    assert float(flow([0.3])) == pytest.approx(exact.y[0, -1], abs=1e-3)


@subjects
def test_a_random_rate_is_refused(solve):
    with pytest.raises(nf.InputError, match="random"):
        solve(lambda t, u: -u + (0.4 < t < 0.5) * torch.rand_like(u))


@subjects
@pytest.mark.parametrize("h", ["auto", 0.05])
def test_an_exception_in_mid_run_is_theirs(solve, h):
    drive = interp1d([0, 0.42], [0, 1])
    words = r'raised ValueError at t = 0\.4\d* in ".*test_user_functions.py", line \d+: .*range'
    with pytest.raises(nf.DivergenceError, match=words) as caught:
        solve(lambda t, u: float(drive(t)) - u, h=h, eps=1e-3)
    assert "step" not in str(caught.value) and "smaller h" not in str(caught.value)
    assert isinstance(caught.value.__cause__, ValueError)
    assert caught.value.partial.t_end == pytest.approx(0.42, abs=0.021)


def test_the_error_shown_is_that_of_the_way_the_function_was_meant():
    def field(t, y):
        y = y.astype(float)
        return {"rate": -y}["rte"]

    with pytest.raises(nf.InputError, match="KeyError.*rte"):
        as_flow(field)


def test_a_failure_beside_the_steps_is_named_too():
    def rate(t, y):
        if (y < -1e-6).any():
            raise ValueError("negative concentration")
        return -20 * y

    with pytest.raises((nf.DivergenceError, nf.NeuralFlowWarning), match="negative concentration"):
        as_flow(rate)


@pytest.mark.parametrize(
    "options",
    [
        {"rhs": lambda t, x, u, d: u - u.mean()},
        {"rhs": lambda t, x, u, d: u.roll(1) - u},
        {"rhs": lambda t, x, u, d: d(0) + (0.6 < t < 0.61) * 1e-3 * u / u.max()},
        {"initial": lambda x: sine(x) / sine(x).max()},
        {"conserve": [lambda x, u, d: u / u.norm()]},
    ],
)
def test_mixing_points_is_refused(options):
    with pytest.raises(nf.InputError, match="mixes its points"):
        nf.solve_pde(
            **{"rhs": lambda t, x, u, d: d(0), "initial": sine, "domain": CIRCLE} | options
        )


def test_a_potential_a_target_and_an_energy_are_examined_too():
    net = nn.Linear(1, 1)
    with pytest.raises(nf.InputError, match="mixes its points"):
        nf.solve_schroedinger(lambda x: x[:, 0] ** 2 - (x**2).min(), 1.0)
    with pytest.raises(nf.InputError, match="random"):
        nf.fit(net, lambda x: x + torch.randn_like(x), LINE)
    with pytest.raises(nf.InputError, match="float32"):
        nf.minimize(net, lambda u, x, w: w.float() @ u[:, 0].float() ** 2, LINE)

    def overwriting(u, x, weights):
        x *= 2
        u -= x
        return weights @ u[:, 0] ** 2

    assert float(nf.minimize(net, overwriting, LINE)([0.4])) == pytest.approx(0.8, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "implicit_midpoint"])
def test_a_pde_may_overwrite_all_that_it_is_given(method):
    def rhs(t, x, u, d):
        slope = d(0)
        slope *= 2
        x += 1
        u *= -0.5
        return u - slope + d(0)

    u = nf.solve_pde(rhs, sine, CIRCLE, 0.3, tol=1e-2, method=method, **SMALL)
    assert torch.allclose(u(X), (X - 0.3).sin() * math.exp(-0.15), atol=1e-2)


class Awkward(nn.Module):
    """Lazy, with weight norm, an activation, a loose tensor, extra state and a changed input."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.inner = nn.LazyLinear(4)
        self.loose = torch.eye(4)
        self.gain = gain
        self.outer = nn.utils.parametrizations.weight_norm(nn.Linear(4, 1))
        self.kept = [2 * self.outer.bias]

    def forward(self, x):
        x *= self.gain
        self.kept = [self.inner(x).tanh()]
        return self.outer(self.kept[0] @ self.loose)

    def get_extra_state(self):
        return {"gain": self.gain}

    def set_extra_state(self, state):
        self.gain = state["gain"]


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_an_awkward_model_trains_and_loads(tmp_path):
    torch.manual_seed(0)
    model = Awkward(0.5)
    options = SMALL | {"hidden": None, "tol": 1e-2}
    before = torch.get_rng_state()
    flow = nf.train_flow_map(lambda t, y: -y, LINE, model=model, **options)
    assert torch.equal(before, torch.get_rng_state()) and model.inner.has_uninitialized_params()
    assert float(flow([0.5])) == pytest.approx(0.5 / math.e, abs=5e-3)
    flow.save(tmp_path / "flow")
    x = random(0, 5, 1).sigmoid()
    assert torch.equal(nf.load(tmp_path / "flow", Awkward())(x, 0.3), flow(x, 0.3))
    assert torch.allclose(flow.at(0.3)(x), flow(x, 0.3), atol=1e-12)


@pytest.mark.parametrize("locked", [False, True])
def test_an_awkward_module_as_a_field(locked):
    class AsField(Awkward):
        def forward(self, t, y):
            return super().forward(y)

    torch.manual_seed(0)
    field = AsField()
    field.lock = threading.Lock() if locked else None
    found = as_flow(field, tol=1e-2)[0]
    exact = solve_ivp(lambda t, y: field(t, torch.tensor(y).float()).detach(), (0, 1), [0.5])
    assert found == pytest.approx(exact.y[0, -1], abs=5e-3)


@pytest.mark.parametrize("size", [1e-7, 1e7])
def test_a_solution_from_zero_takes_its_scale_from_the_forcing(size):
    def exact(t, x):
        return size * (1 - math.exp(-(math.pi**2) * t)) / math.pi**2 * sine(math.pi * x)

    def rhs(t, x, u, d):
        return d(0, 0) + size * sine(math.pi * x)

    options = {"boundary": "dirichlet", "reference": exact, "lipschitz": 0, "hidden": [4]}
    u = nf.solve_pde(rhs, lambda x: 0, LINE, 0.3, **options)
    assert u.report["relative_error"] < 1e-3 and u.error <= u.error_bound
    matrix = nf.solve_low_rank(lambda t, y: size * MATRIX - y, 0 * MATRIX, 2)
    assert torch.allclose(matrix(), size * (1 - 1 / math.e) * MATRIX, rtol=1e-3, atol=0)


def test_a_solution_stays_at_an_unstable_zero():
    options = {"reference": lambda t, x: 0.0, "t_end": 30}
    u = nf.solve_pde(lambda t, x, u, d: d(0, 0) + u - u**3, lambda x: 0, CIRCLE, **options)
    assert u.status == "ok" and not u(X).any()
    assert not nf.solve_low_rank(lambda t, y: y, 0 * MATRIX, 1, 30)().any()


@pytest.mark.slow
def test_a_solution_that_passes_through_zero_is_not_called_wrong():
    def exact(t, x):
        return math.cos(t) * sine(x)

    def rhs(t, x, u, d):
        return -torch.sin(t) * sine(x)

    options = SMALL | {"first_fit": None, "reference": exact}
    u = nf.solve_pde(rhs, sine, CIRCLE, math.pi / 2, **options)
    assert u.status == "ok" and u(X).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("field", "domain", "t_end"),
    [(lotka_volterra, [(0.5, 2.5)] * 2, 20), (lambda t, y: 5 * y, [(1, 2)], 10)],
    ids=["periodic", "exponential"],
)
def test_only_a_blow_up_is_called_one(field, domain, t_end):
    with pytest.raises(nf.DivergenceError) as caught:
        nf.train_flow_map(
            field, domain, t_end, eps=1e-2, max_steps=300, **SMALL | {"quadrature": None}
        )
    assert "blow" not in str(caught.value)


def test_a_matrix_that_does_blow_up():
    with pytest.raises(nf.DivergenceError, match=r"t = 0\.(2|19).*blow up"):
        nf.solve_low_rank(lambda t, y: y * y, MATRIX, 2, eps=1e-4)


def test_a_forcing_that_holds_only_at_rest_sets_no_scale():
    def rhs(t, x, u, d):
        return 0.1 * d(0, 0) + 0.1 * sine(x) ** 2 / (u + 1e-10)

    u = nf.solve_pde(rhs, sine, [(0, math.pi)], 0.1, boundary="dirichlet", **SMALL)
    assert float(u(1.0)) == pytest.approx(math.sin(1), abs=1e-3)
    found = nf.solve_low_rank(lambda t, y: 1 / (y + 1e-12), MATRIX, 2)
    assert torch.allclose(found(), (MATRIX**2 + 2).sqrt(), atol=1e-3)


@subjects
def test_a_rate_with_a_latch_is_refused(solve):
    latch = []

    def rate(t, u):
        if t > 0.9:
            latch.append(t)
        return (1.0 if latch else 0.0) - u

    with pytest.raises(nf.InputError, match="keeps a state"):
        solve(rate)


def test_a_guard_that_only_a_large_batch_trips():
    with pytest.warns(nf.NeuralFlowWarning, match="one state at a time"):
        field = Field(lambda t, y: 0 * y if y.norm() > 10 else -y, X[:, None], X[:1], (0, 1), ())
    assert (field(0.0, torch.ones(200, 1, dtype=torch.float64)) == -1).all()


@pytest.mark.parametrize("solve", [as_flow, as_pde])
def test_mixing_that_begins_in_mid_run_is_found(solve):
    with pytest.warns(nf.NeuralFlowWarning, match="mixes its points"):
        solve(lambda t, u: 2 + 0 * u - (u.max() > 2.5).double(), eps=1e-3, h=0.1)


@subjects
def test_a_pulse_that_acts_on_later_states_only_is_found(solve):
    with pytest.warns(nf.NeuralFlowWarning, match="pulse near t = 0.8"):
        solve(lambda t, u: 10 - (u > 7) * 100.0 * (0.8131 < t < 0.8141), tol=1e-2)


def test_functions_need_not_be_defined_beyond_their_domain():
    class Logarithmic(nn.Linear):
        def forward(self, x):
            return super().forward(x.log())

    def strict(t, y):
        assert (y <= 5.01).all()
        return -y

    fitted = nf.fit(Logarithmic(1, 1), lambda x: (x * x).log(), [(1, 10)])
    assert fitted.weight.item() == pytest.approx(2)
    assert as_matrix(strict)[0] == pytest.approx(1 / math.e, abs=1e-3)
    bump = lambda x: 100 * ((x - 0.1) * (0.7 - x)) ** 2.5  # noqa: E731
    u = nf.solve_pde(lambda t, x, u, d: 0, bump, [(0.1, 0.7)], boundary="dirichlet", **SMALL)
    assert float(u(0.4)) == pytest.approx(bump(0.4), abs=1e-3)


def test_a_target_from_an_adaptive_solver_is_no_mixer():
    def target(x):
        return solve_ivp(lambda t, y: -2 * y, (0, 1), x[:, 0], rtol=1e-5).y[:, -1]

    fitted = nf.fit(nn.Linear(1, 1), target, LINE, tol=1e-4)
    assert fitted.weight.item() == pytest.approx(math.exp(-2), abs=1e-3)


@pytest.mark.parametrize("field", [lambda y, tau: tau - y, lambda _, t: -t])
def test_names_that_may_be_in_odeints_order_get_a_warning(field):
    with pytest.warns(nf.NeuralFlowWarning, match="order"):
        Field(field, X[:, None], X[:1], (0, 1), ())


def test_a_function_that_hides_its_use_of_t_is_still_scanned():
    table = interp1d([0.4, 0.401, 0.402], [0, 1, 0])

    def field(t, y):
        try:
            return y + float(table(t))
        except Exception:
            return y

    assert Field(field, X[:, None], X[:1], (0, 1), ()).time_features.longest_step(0.4) < 0.005


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_covers_jumps_and_kinks_in_time(seed):
    at = np.random.default_rng(seed).uniform(0.1, 0.9)
    tol = 10.0 ** -(2 + seed % 4)

    def rate(t, u):
        return 0 * u + (float(t > at) if seed < 4 else 50 * abs(float(t) - at))

    found = nf.evolve(lambda p: p, rate, [1.0], lipschitz=0, tol=tol)
    exact = 2 - at if seed < 4 else 1 + 25 * (at**2 + (1 - at) ** 2)
    assert abs(float(found()) - exact) <= min(found.error_bound, tol)


@pytest.mark.parametrize("h", ["auto", 0.097, 0.245, 0.33])
def test_the_audit_takes_no_change_of_state_for_a_pulse(h):
    found = nf.evolve(lambda p: p, lambda t, u: torch.cos(t) * u, [1.0], eps=0.03, h=h)
    assert found.status == "ok" and float(found()) == pytest.approx(math.exp(math.sin(1)), rel=1e-2)


@pytest.mark.slow
def test_the_audit_takes_no_rounding_at_a_steady_state_for_mixing():
    def rhs(t, x, u, d):
        return d(0, 0) + math.pi**2 * sine(math.pi * x)

    fit = nf.FirstFit(tol=1e-9, starts=1)
    options = {"boundary": "dirichlet", "hidden": [4], "first_fit": fit}
    u = nf.solve_pde(rhs, lambda x: sine(math.pi * x), LINE, 0.05, **options)
    assert u.status == "ok" and float(u(0.5)) == pytest.approx(1, abs=1e-5)
