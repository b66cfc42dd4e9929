"""Whole runs of the adaptive scheme, against closed forms."""

import math

import pytest
import torch
from torch import nn

import neuralflow as nf
from neuralflow.pde import equations
from neuralflow.pde.adaptive import subject
from neuralflow.pde.adaptive.control import ControlRules
from tests.helpers import slope
from tests.pde.adaptive.helpers import advection, bump, travelling_bump
from tests.pde.parts import CIRCLE

X = torch.linspace(0, 2 * math.pi, 401, dtype=torch.float64)[:-1, None]


def relative_error(u, exact, t, x=X):
    return float((u(x, t) - exact(t, x)).norm() / exact(t, x).norm())


def test_a_run_with_fixed_steps_has_order_five():
    def rhs(t, x, u, d):
        return -d(0) - u * u / 2

    def exact(t, x):
        return 1 / (1 / travelling_bump(t, x) + t / 2)

    steps = [0.125, 0.0625]
    options = {"method": "rosenbrock", "hidden": [8, 8], "eps": 1e-9}
    runs = [
        nf.solve_pde(rhs, bump, CIRCLE, h=h, rtol=1e-3, reference=exact, **options) for h in steps
    ]
    assert [u.report["steps"] for u in runs] == [8, 16] and "runs" not in runs[0].report
    assert slope(steps, [relative_error(u, exact, 1.0) for u in runs]) == pytest.approx(5, abs=0.5)


@pytest.fixture(scope="module")
def shock():
    equation = equations.Burgers()
    return equation, nf.solve_pde(equation.rhs, equation.initial, [(-1, 1)])


@pytest.mark.slow
def test_the_network_grows_with_a_shock_and_is_right_between_its_steps(shock):
    equation, u = shock
    x = torch.linspace(-1, 1, 4001, dtype=torch.float64)[:, None]
    worst = max(
        relative_error(u, equation.reference, t, x) for t in (0, 0.013, 0.31, 0.57, 0.83, 1)
    )
    assert u.status == "ok" and worst <= u.report["relative_error_estimate"] <= 1e-5
    assert u.history["parameters"][0] < u.history["parameters"][-1] == u.report["parameters"]


def test_a_grown_result_loads_to_the_same_bits(shock, tmp_path):
    shock[1].save(tmp_path / "u")
    times = torch.linspace(0, 1, 400, dtype=torch.float64)
    assert torch.equal(nf.load(tmp_path / "u")(X / 7, times), shock[1](X / 7, times))


@pytest.mark.slow
def test_a_run_that_grows_resumes_to_the_same_bits(shock, now, tmp_path):
    equation, whole = shock
    grown = int((whole.history["parameters"] > whole.history["parameters"][0]).nonzero()[0])

    def pass_time(step):
        now.perf_counter = lambda: float(step.step)

    problem = equation.rhs, equation.initial, [(-1, 1)]
    with pytest.warns(nf.NeuralFlowWarning, match="max_seconds"):
        nf.solve_pde(*problem, max_seconds=grown - 1.5, callback=pass_time).save(tmp_path / "cut")
    resumed = nf.solve_pde(*problem, resume=tmp_path / "cut")
    assert torch.equal(resumed(X / 7), whole(X / 7))
    assert resumed.report["error_estimate"] == whole.report["error_estimate"]


@pytest.mark.parametrize(("seed", "rtol"), [(1, 1e-2), (2, 1e-4), (3, 1e-7)])
def test_a_tolerance_is_met_and_neither_estimate_nor_bound_is_too_low(seed, rtol):
    u = nf.solve_pde(advection, bump, CIRCLE, rtol=rtol, seed=seed, lipschitz=0)
    error = float((u(X) - travelling_bump(1, X)).square().mean() * 2 * math.pi) ** 0.5
    assert (
        u.status == "ok"
        and relative_error(u, travelling_bump, 1.0) <= u.report["relative_error_estimate"] <= rtol
    )
    assert error <= min(u.report["error_estimate"], u.error_bound)


def test_an_error_that_the_equation_amplifies_leads_to_a_finer_run():
    def exact(t, x):
        return torch.sigmoid(t - 7 + 2 * (x[:, 0] - t).sin())

    u = nf.solve_pde(
        lambda t, x, u, d: u * (1 - u) - d(0), lambda x: exact(0, x), CIRCLE, 7, rtol=1e-3
    )
    assert (
        u.status == "ok"
        and relative_error(u, exact, 7.0) <= u.report["relative_error_estimate"] <= 1e-3
    )


def test_an_absolute_tolerance_in_other_units():
    def exact(t, x):
        return 1e6 * travelling_bump(t / 1e4, x * 1e3)

    domain = [(0, 2e-3 * math.pi)]
    options = {"tol": 10.0, "reference": exact}
    u = nf.solve_pde(lambda t, x, u, d: -1e-7 * d(0), lambda x: exact(0, x), domain, 1e4, **options)
    assert u.status == "ok" and u.error <= u.report["error_estimate"] <= 10


def test_a_tolerance_beyond_rounding_is_reported_as_missed():
    with pytest.warns(nf.NeuralFlowWarning, match="rtol=1e-14 was not met.*rounding"):
        u = nf.solve_pde(advection, bump, CIRCLE, -0.1, rtol=1e-14)
    assert u.report["runs"] == 2 and relative_error(u, travelling_bump, -0.1) < 1e-8


def test_the_estimate_of_a_wave_whose_two_runs_agree_at_the_end():
    def rhs(t, x, u, d):
        return d(0, 0)

    u = nf.solve_pde(rhs, lambda x: 1 + x[:, 0].cos(), CIRCLE, 20, velocity=1, rtol=1e-3)
    gaps = u(X) - 21 - math.cos(20) * X[:, 0].cos()
    assert float(gaps.square().mean() * 2 * math.pi) ** 0.5 <= u.report["error_estimate"]


def test_a_ripple_on_a_large_mean_is_followed():
    u = nf.solve_pde(advection, lambda x: 300 + x[:, 0].sin() / 100, CIRCLE, 10, rtol=1e-3)
    assert torch.allclose(u(X), 300 + (X[:, 0] - 10).sin() / 100, rtol=0, atol=1e-4)


def test_what_the_relative_error_does_not_cover_is_said():
    u = nf.solve_pde(lambda t, x, u, d: -u, bump, CIRCLE, 10, rtol=1e-2)
    assert "thousandth" in u.report["message"]


@pytest.mark.slow
def test_a_given_network_is_kept_and_its_shortfall_is_stated():
    def exact(t, x):
        return travelling_bump(t, x) + (3 * (x[:, 0] - t)).sin() / 10

    with pytest.warns(nf.NeuralFlowWarning, match="was not reached.*larger model"):
        u = nf.solve_pde(advection, lambda x: exact(0, x), CIRCLE, 0.3, hidden=[1])
    assert u.report["hidden"] == [1] and u.status == "unreliable"
    assert 1e-2 < relative_error(u, exact, 0.3) <= u.report["relative_error_estimate"] < 0.3


def test_a_module_that_is_no_plain_stack():
    class Gated(nn.Module):
        def __init__(self):
            super().__init__()
            self.first = nn.Linear(2, 6)
            self.last = nn.Linear(6, 1)

        def forward(self, x):
            return self.last(self.first(x).tanh() * self.first(x).cos())

    torch.manual_seed(0)
    u = nf.solve_pde(advection, bump, CIRCLE, 0.3, model=Gated(), rtol=1e-3)
    assert u.status == "ok" and relative_error(u, travelling_bump, 0.3) <= 1e-3


def test_a_complex_equation_from_real_values():
    def exact(t, x):
        return 1 + x[:, 0].cos() * complex(math.cos(t), -math.sin(t))

    u = nf.solve_pde(lambda t, x, u, d: 1j * d(0, 0), lambda x: 1 + x[:, 0].cos(), CIRCLE)
    assert u(X).dtype == torch.complex128 and relative_error(u, exact, 0.77) <= 1e-5


@pytest.mark.parametrize("options", [{}, {"method": "rk4", "hidden": [6], "eps": 1e-4}])
def test_a_damped_wave_with_a_first_velocity(options):
    def exact(t, x):
        return math.exp(-t / 2) * (x[:, 0] - 0.75**0.5 * t).sin()

    def velocity(x):
        return -x[:, 0].sin() / 2 - 0.75**0.5 * x[:, 0].cos()

    def rhs(t, x, u, d):
        return d(0, 0) - d.velocity()

    u = nf.solve_pde(rhs, lambda x: exact(0, x), CIRCLE, velocity=velocity, **options)
    assert relative_error(u, exact, 1.0) <= (1e-3 if options else 1e-5)


@pytest.fixture
def impatient(monkeypatch):
    rules = ControlRules(stall_window=0.1, max_budgets_left=0.1)
    monkeypatch.setattr(subject, "CONTROL_RULES", rules)


def test_a_wave_system_that_stalls_is_pointed_to_velocity(impatient):
    def pulse(x):
        return torch.stack([(-150 * (x[:, 0] - 0.5) ** 2).exp(), 0 * x[:, 0]], 1)

    def rhs(t, x, u, d):
        return torch.stack([u[:, 1], d(0, 0)[:, 0]], 1)

    with pytest.raises(nf.DivergenceError, match="out of reach.*give `velocity`") as caught:
        nf.solve_pde(rhs, pulse, [(0, 1)], 4, boundary="dirichlet")
    assert 0 < caught.value.partial.t_end < 4


def test_a_blow_up_is_called_one_at_its_time(impatient):
    with pytest.raises(nf.DivergenceError, match=r"t = 0\.33.*blow up"):
        nf.solve_pde(lambda t, x, u, d: u * u, lambda x: 2 + x[:, 0].sin(), CIRCLE, rtol=1e-2)
