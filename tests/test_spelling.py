"""The names that are suggested for an unknown one."""

import pytest

import neuralflow as nf
from neuralflow.experiments.schema import keys_of
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.spelling import did_you_mean

KEYS = [key for key, _ in keys_of(FlowMapOptions)]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("epsilon", "eps"),
        ("epsilom", "eps"),
        ("dt", "h"),
        ("stepSize", "h"),
        ("tolerance", "rtol"),
        ("atol", "tol"),
        ("t_max", "t_end"),
        ("T", "t_end"),
        ("t0", "t_start"),
        ("num_steps", "max_steps"),
        ("layers", "model.hidden"),
        ("hidden", "model.hidden"),
        ("first_fit.epsilon", "first_fit.eps"),
        ("shceme", "scheme"),
    ],
)
def test_customary_and_misspelt_names_suggest_ours(typed, meant):
    assert did_you_mean(typed, KEYS) == f" Did you mean {meant}?"


def test_only_a_known_name_is_suggested():
    assert did_you_mean("tolerance", ["tol", "h"]) == " Did you mean tol?"
    assert did_you_mean("dt", ["tol"]) == did_you_mean("banana", KEYS) == ""


def test_keywords_values_and_keys_get_a_suggestion(command):
    with pytest.raises(nf.InputError, match="no keyword 'epsilon'. Did you mean eps"):
        nf.train_flow_map(print, [(0, 1)], epsilon=1e-3)
    with pytest.raises(nf.InputError, match="Did you mean dopri5"):
        nf.train_flow_map(print, [(0, 1)], method="RK45")
    assert "Did you mean eps?" in command("epsilon=1e-3").text
