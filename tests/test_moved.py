"""Programs that name what has moved, or what is now hidden, keep working."""

from importlib import import_module

import pytest

import torchdns as td
from tests.examples import MONTHS, panel_for
from tests.oracles import close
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


def test_a_plain_mixin_may_override_under_a_released_name():
    class Mixin:
        def decay_or(self, decay):
            return 2 * super().decay_or(decay)

    class Mine(Mixin, td.DynamicNelsonSiegel):
        pass

    mine, doubled, yields = Mine(MONTHS), td.DynamicNelsonSiegel(MONTHS), panel_for("dns").yields
    doubled.decay = 2 * mine.decay
    close(mine.log_prob(yields), doubled.log_prob(yields))


@pytest.mark.parametrize("kind", [property, lambda method: method])
def test_a_helper_called_measurement_is_not_taken_for_one(kind):
    class Mine(td.DynamicNelsonSiegel):
        measurement = kind(lambda self: self.curve(self.maturities).loadings)

    yields = panel_for("dns").yields
    close(Mine(MONTHS).log_prob(yields), td.DynamicNelsonSiegel(MONTHS).log_prob(yields))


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
