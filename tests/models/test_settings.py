"""A setting that is assigned, or that a class declares, is followed and saved, or refused."""

import inspect
import json
from itertools import chain

import pytest
import torch

import torchdns as td
from tests.oracles import close
from torchdns.estimation.results.result import as_it_is
from torchdns.estimation.sample import as_sample
from torchdns.estimation.storage import (
    build_model,
    check_same_model,
    describe_model,
    restore_settings,
)
from torchdns.models import MODELS
from torchdns.models.parts.arguments import arguments_of

PANEL = td.demo_panel(30).select(maturities=[3, 12, 24, 60, 120])
MONTHS = PANEL.maturities
SHIPPED = {name: kind for name, kind in MODELS.items() if kind.__module__.startswith("torchdns.")}
LIVE = {
    "maturities": [6.0, 12.0, 24.0, 60.0, 240.0],
    "dt": 1 / 52,
    "backend": "scan",
    "shrinkage": 3.0,
    "diffuse_std": 5.0,
    "quotes": "par",
    "coupons": 1,
    "iterated": False,
    "max_passes": 40,
    "lower_bound": -0.5,
    "largest_move": 3.0,
    "reversion_time": 48.0,
    "smoothness": 0.1,
}


def built(name):
    return SHIPPED[name](MONTHS, **({"covariates": 1} if name == "yields-macro" else {}))


def as_saved(model):
    return json.loads(json.dumps(describe_model(model)))


@pytest.mark.parametrize("name", SHIPPED)
def test_every_argument_that_is_assigned_is_saved_or_refused(name):
    model = built(name)
    for setting in dict.fromkeys(chain(arguments_of(type(model)), ["dt", "coupons", "max_passes"])):
        if setting in LIVE:
            setattr(model, setting, LIVE[setting])
        else:
            with pytest.raises(td.InputError, match=f"cannot assign {setting}"):
                setattr(model, setting, "other")
    description = as_saved(model)
    again = build_model(description)
    check_same_model(again, description, model.state_dict())
    again.load_state_dict(model.state_dict())
    for setting in LIVE.keys() - {"maturities"}:
        assert getattr(again, setting, None) == getattr(model, setting, None), setting
    assert again.maturity_labels == model.maturity_labels == ("6M", "1Y", "2Y", "5Y", "20Y")


@pytest.mark.parametrize(
    ("setting", "value"), [("dt", -1.0), ("dt", "1M"), ("shrinkage", -1), ("backend", "fast")]
)
def test_a_value_that_the_constructor_refuses_cannot_be_assigned(setting, value):
    with pytest.raises(td.InputError, match=setting):
        setattr(built("dns"), setting, value)


@pytest.mark.parametrize("step", [1 / 12, torch.tensor(1 / 12, dtype=torch.float64)])
def test_a_run_with_an_assigned_step_opens_as_it_was(tmp_path, step):
    model = td.Vasicek(MONTHS, dt=1 / 52)
    model.dt = step
    as_it_is(model, as_sample(model, PANEL)).save(tmp_path)
    for given in (None, td.Vasicek(MONTHS), model):
        close(
            td.load(tmp_path, model=given).model.log_prob(PANEL.yields),
            model.log_prob(PANEL.yields),
        )
    with pytest.raises(td.InputError, match=r"saved model has dt=0\.083"):
        td.load(tmp_path, model=td.Vasicek(MONTHS, dt=1 / 52))


def test_the_step_of_surveys_travels_in_the_state():
    model, other = (td.DynamicNelsonSiegel(MONTHS, surveys=["3M@6"]) for _ in range(2))
    model.dt = 0.25
    other.load_state_dict(model.state_dict())
    assert other.dt == 0.25


@pytest.mark.parametrize("method", ["em", "gibbs"])
def test_an_estimator_without_shrinkage_sees_one_that_was_assigned(method):
    model = built("dns")
    model.shrinkage = 5.0
    with pytest.raises(td.InputError, match="shrinkage"):
        td.fit(model, PANEL, method)


def test_a_plain_filter_is_given_its_saved_settings():
    model, fresh, patient = (td.KalmanFilter() for _ in range(3))
    model.iterated, model.max_passes, patient.max_passes = False, 200, 500
    for given in (fresh, patient):
        restore_settings(given, as_saved(model))
    assert (fresh.iterated, fresh.max_passes, patient.max_passes) == (False, 200, 500)


@pytest.mark.parametrize("name", sorted(SHIPPED.keys() - {"yields-macro"}))
def test_what_a_class_declares_is_its_default(name):
    class Mine(SHIPPED[name]):
        iterated, coupons, dt, backend = False, 1, 0.25, "scan"

    model = Mine(MONTHS)
    assert (model.iterated, model.coupons, model.dt, model.backend) == (False, 1, 0.25, "scan")
    arguments = {"iterated": True, "coupons": 2, "dt": 1 / 12, "backend": "auto"}
    for setting in arguments.keys() & arguments_of(SHIPPED[name]).keys():
        assert getattr(Mine(MONTHS, **{setting: arguments[setting]}), setting) == arguments[setting]
    assert inspect.signature(Mine) == inspect.signature(SHIPPED[name])


@pytest.fixture
def plain_par():
    class PlainPar(td.DynamicNelsonSiegel, name="plain-par"):
        quotes, iterated = "par", False

        def __init__(self, maturities, **options):
            super().__init__(maturities, **options)
            self.shocks = "a name for something else"

    yield PlainPar
    del MODELS["plain-par"]


def test_an_argument_against_the_class_s_own_setting_is_saved(plain_par):
    again = build_model(as_saved(plain_par(MONTHS, iterated=True)))
    assert (again.quotes, again.iterated) == ("par", True)


def test_a_run_in_which_the_class_s_settings_were_ignored_opens_as_it_was_fitted(plain_par):
    description = as_saved(plain_par(MONTHS, quotes="zero", iterated=True))
    del description["assigned"]
    for model in (build_model(description), plain_par(MONTHS)):
        check_same_model(model, description, model.state_dict())
        restore_settings(model, description)
        assert (model.quotes, model.iterated) == ("zero", True)
