"""Programs that name what has moved, or what is now hidden, keep working."""

from importlib import import_module

import pytest

import torchdns as td
from tests.examples import MONTHS, panel_for
from torchdns.moved import HIDDEN, MOVED


@pytest.mark.parametrize("old", MOVED)
def test_an_old_module_has_the_names_of_its_new_homes(old):
    names = vars(import_module(f"torchdns.{old}"))
    for home in MOVED[old]:
        new = vars(import_module(f"torchdns.{home}"))
        assert {name for name in new if not name.startswith("__")} <= names.keys()


def test_hidden_members_are_not_listed_but_answer_to_their_released_names():
    model = td.DynamicNelsonSiegel(MONTHS)
    assert not set(HIDDEN) & set(dir(model))
    assert model.like is model.maturities
    assert all(getattr(type(model), own) is getattr(type(model), f"_{own}") for own in HIDDEN)


def test_an_override_under_a_released_name_is_run():
    calls = []

    class Mine(td.DynamicNelsonSiegel):
        def pose(self, *arguments):
            calls.append("pose")
            return super().pose(*arguments)

        def start_dynamics(self, deviations, scale):
            calls.append("start")
            super().start_dynamics(deviations, scale)

    model, yields = Mine(MONTHS), panel_for("dns").yields
    model.initialize(yields)
    assert model.log_prob(yields).isfinite()
    assert calls == ["start", "pose"]
