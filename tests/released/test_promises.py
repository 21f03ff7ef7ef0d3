"""What each release offered and saved still works. Never remake the records to pass these."""

import copy
import functools
import inspect
import json
import pickle
from importlib import import_module

import pytest
import torch

import torchdns as td
from tests.oracles import close
from tests.released import interface
from tests.released.record import SAVED, attributes, crisis, numbers, others, outlook, readings
from torchdns.cli.main import main
from torchdns.training import LikelihoodModule

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")

#: Limits whose default may rise: a call that finished within the old one gives the same result.
LIMITS = {"timeout"}


def recorded(pattern):
    paths = sorted(SAVED.glob(f"release-*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(SAVED)))


def breaks(released, current):
    """The ways in which a call written for the `released` arguments fails on the `current` ones."""
    now = {own[0]: own for own in current}
    found = [
        f"{own[0]} is new and required"
        for own in current
        if len(own) == 2 and "VAR" not in own[1] and own[0] not in {old[0] for old in released}
    ]
    for place, (name, kind, *default) in enumerate(released):
        if "VAR" in kind:
            found += [] if kind in {own[1] for own in current} else [f"*{name} is gone"]
        elif name not in now:
            found.append(f"{name} is gone")
        elif "POSITIONAL" in kind and [own[:2] for own in current[place:]][:1] != [[name, kind]]:
            found.append(f"{name} has moved")
        elif name in LIMITS and float(now[name][2]) >= float(default[0]):
            continue
        elif default and now[name][2:] != default:
            found.append(f"{name} has another default")
    return found


@pytest.mark.parametrize(
    ("changed", "found"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, []),
        (lambda a, b=2, *, c=2: 0, ["b has another default"]),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, b=1, *, d: 0, ["d is new and required", "c is gone"]),
    ],
)
def test_a_break_is_told_from_an_extension(changed, found):
    released = interface.arguments(lambda a, b=1, *, c=2: 0)
    assert breaks(released, interface.arguments(changed)) == found


@recorded("interface.json")
def test_names_arguments_and_defaults(path):
    broken = {}
    for name, released in json.loads(path.read_text())["names"].items():
        package, inner = name.split(":")
        assert inner.split(".")[0] in import_module(package).__all__
        value = functools.reduce(getattr, inner.split("."), import_module(package))
        if released is not None and (found := breaks(released, interface.arguments(value))):
            broken[name] = found
    assert broken == {}


@recorded("interface.json")
def test_flags_and_their_defaults(path):
    for verb, released in json.loads(path.read_text())["flags"].items():
        current = interface.flags(verb)
        assert {flag: current.get(flag, "gone") for flag in released} == released, verb


@recorded("configs/*.yaml")
def test_configs_are_still_read(path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["train", "--config", str(path), "--print_config"])
    assert "model:" in capsys.readouterr().out


@recorded("*/*/expected.json")
def test_runs_pickles_and_state_dicts(path):
    expected, folder = json.loads(path.read_text()), path.parent
    loaded, unpickled = td.load(folder), pickle.loads((folder / "result.pickle").read_bytes())
    for result in (loaded, unpickled):
        assert all(hasattr(result, name) for name in expected["attributes"])
        for name, value in numbers(result).items():
            close(value, expected["numbers"][name])
        assert result.method in result.summary()

    fresh = type(loaded.model)(**loaded.model.hyperparameters)
    fresh.load_state_dict(torch.load(folder / "state.pt", weights_only=True))
    observations, inputs = loaded.sample.observations, loaded.sample.inputs
    for model in (fresh, unpickled.model, copy.deepcopy(unpickled.model)):
        close(model.log_prob(observations, **inputs), expected["numbers"]["log_likelihood"])
        assert model.simulate(observations[:-1], 1, 2, **inputs).yields.isfinite().all()


@recorded("fit/*/readings.json")
def test_bonds_surveys_and_derived_panels_are_read_as_they_were(path, tmp_path):
    expected, folder = json.loads(path.read_text()), path.parent
    loaded, unpickled = td.load(folder), pickle.loads((folder / "result.pickle").read_bytes())
    for result in (loaded, unpickled, td.load(unpickled.save(tmp_path / "again"))):
        found = readings(result)
        assert (found["dates"], found["surveys"]) == (expected["dates"], expected["surveys"])
        close(found["fitted"], expected["fitted"])
        close(found["values"], expected["values"])
        if folder.name == "bootstrapped":
            with pytest.raises(td.InputError, match="bootstrapped already"):
                result.panel.to_zero()


@recorded("*/*/outlook.json")
def test_adaptive_models_give_what_they_gave_far_ahead_and_in_a_crisis(path, tmp_path):
    expected, folder = json.loads(path.read_text()), path.parent
    loaded, unpickled = td.load(folder), pickle.loads((folder / "result.pickle").read_bytes())
    saved_again = td.load(unpickled.save(tmp_path / "again"))
    fresh = td.AdaptiveNelsonSiegel(loaded.model.maturities)
    fresh.load_state_dict(torch.load(folder / "state.pt", weights_only=True))
    pairs = [(own.model, own) for own in (loaded, unpickled, saved_again)] + [(fresh, loaded)]
    for model, result in pairs:
        for name, value in outlook(model, result).items():
            close(value, expected[name])

    yields, stream = crisis(fresh), td.kalman.FilterState(**torch.load(folder / "stream.pt"))
    close(fresh(yields[45:], state=stream).predictions, fresh(yields).predictions[45:])
    close(fresh.forecast(None, 3, state=stream).std, fresh.forecast(yields[:45], 3).std)


@recorded("train/*/checkpoints/last.ckpt")
def test_checkpoints_open_and_resume(path, tmp_path, monkeypatch):
    monkeypatch.chdir(path.parents[3])  # A config names its files from there.
    folder, before = path.parents[1], td.load(path.parents[1])
    assert type(LikelihoodModule.load_from_checkpoint(path).model) is type(before.model)
    options = ["--config", folder / "config.yaml", "--ckpt_path", path, "--out", tmp_path / "on"]
    assert main(["train", *map(str, options), "--trainer.max_epochs", "6"]) == 0
    trace = td.load(tmp_path / "on").trace
    close(trace[: len(before.trace)], before.trace)
    assert len(trace) == 2 * len(before.trace)


@recorded("others.pickle")
def test_other_pickles_are_whole(path):
    saved, fresh = pickle.loads(path.read_bytes()), others()
    for name, old in saved.items():
        assert type(old) is type(fresh[name])
        assert all(hasattr(fresh[name], own) for own in attributes(old)), name
        assert all(hasattr(old, own) for own in attributes(fresh[name])), name
        for member in interface.members(type(old)):
            if isinstance(inspect.getattr_static(old, member), property):
                getattr(old, member)
    close(saved["panel"].select(start="1994-03").yields, fresh["panel"].yields[2:])
    close(saved["curve forecast"].to_frame(), fresh["curve forecast"].to_frame())
    close(saved["simulation"].quantiles(), fresh["simulation"].quantiles())
    close(saved["forecast"].distribution.stddev, fresh["forecast"].std)
    if "risk" in saved:
        book, risk = saved["cash flows"], saved["risk"]
        close(book.value(saved["zero curve"]), risk.value)
        close(book.value(saved["extrapolated curve"]), book.value(fresh["extrapolated curve"]))
        close(saved["bonds"].yields, fresh["bonds"].yields)
        assert risk.money(risk.value_at_risk) in risk.summary()
    old = saved["backtest"]
    close(td.evaluation.score_forecasts(old.forecasts)[old.scores.columns], old.scores)
    model = td.DynamicNelsonSiegel(saved["panel"].maturities)
    assert model(saved["panel"].yields, state=saved["filter"].state).means.isfinite().all()
