import errno
import json
import os
import pickle

import pandas as pd
import pytest
import torch

import torchdns as td
from tests.examples import ALL, MONTHS, panel_for
from torchdns.files import write_atomically, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")


@pytest.fixture
def result():
    return td.fit(td.DynamicNelsonSiegel(MONTHS), panel_for("dns"), "two-step")


@pytest.mark.parametrize("name", ALL)
def test_every_result_comes_back_whole(name, tmp_path):
    model = ALL[name]().freeze("transition" if name == "dns" else "mean")
    result = td.fit(model, panel_for(name), starts=2, max_iterations=5)
    loaded = td.load(result.save(tmp_path / "run"))
    future = {"covariates": "hold"} if name == "covariates" else {}
    assert type(loaded.model) is type(model)
    assert loaded.summary() == result.summary()
    assert loaded.trace.equals(result.trace)
    assert loaded.panel.summary() == result.panel.summary()
    assert loaded.forecast(3, **future).equals(result.forecast(3, **future))
    assert pickle.loads(pickle.dumps(loaded)).factors().equals(result.factors())


def test_float32_and_two_step_results_keep_their_kind(result, tmp_path):
    result = td.fit(td.DynamicNelsonSiegel(MONTHS).float(), result.panel, "two-step")
    loaded = td.load(result.save(tmp_path))
    assert loaded.model.decay.dtype == torch.float32
    assert loaded.regression.equals(result.regression)


def test_a_folder_is_not_overwritten_unasked(result, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(td.InputError, match="overwrite=True"):
        result.save(tmp_path)
    result.save(tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    with pytest.raises(td.InputError, match="is a file"):
        result.save(tmp_path / "notes.txt", overwrite=True)


def test_a_full_disk_is_named_and_loses_nothing(result, tmp_path, monkeypatch):
    result.save(tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result = td.fit(result.model, result.panel, "two-step", decay=0.1)
    with pytest.raises(OSError, match="cannot write .*model.safetensors: No space left"):
        result.save(tmp_path, overwrite=True)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_damage_anywhere_is_noticed(result, tmp_path):
    file = result.save(tmp_path) / "model.safetensors"
    whole = file.read_bytes()
    for position in range(0, len(whole), len(whole) // 150):
        flipped = whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :]
        for damaged in (flipped, whole[:position]):
            file.write_bytes(damaged)
            with pytest.raises(td.ReadError, match="damaged"):
                td.load(tmp_path)


def test_a_newer_format_is_refused_by_name(result, tmp_path, monkeypatch):
    monkeypatch.setattr(td.estimation.storage.writing, "FORMAT_VERSION", 99)
    result.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["format_version"] == 99
    for path in (tmp_path, tmp_path / "model.safetensors"):
        with pytest.raises(td.ReadError, match="format version 99"):
            td.load(path)


def test_a_pickle_is_not_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    (tmp_path / "model.safetensors").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(td.ReadError, match="not a saved result"):
        td.load(tmp_path)
    assert not (tmp_path / "sprung").exists()


def test_another_models_parameters_are_refused(result, tmp_path):
    with pytest.raises(td.InputError, match="the saved model has maturities"):
        td.load(result.save(tmp_path), model=td.DynamicNelsonSiegel([1, 2, 3, 4, 5, 6]))


def test_text_never_becomes_a_formula(tmp_path):
    frame = pd.DataFrame(
        {"=a": [-1.5, 2], "note": ["@b", "plain"]}, pd.Index(["+c", " -d"], name="@e")
    )
    write_csv(tmp_path / "table.csv", frame)
    assert (tmp_path / "table.csv").read_text() == "'@e,'=a,note\n'+c,-1.5,'@b\n' -d,2.0,plain\n"


def test_links_and_pipes_are_written_through(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "target")
    write_atomically(tmp_path / "link", "text")
    assert (tmp_path / "target").read_text() == "text"
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_atomically(tmp_path / "pipe", "text")
    assert os.read(reader, 10) == b"text"
    os.close(reader)


def test_choices_about_quotes_that_were_assigned_are_saved(small_panel, tmp_path):
    model = td.DynamicNelsonSiegel(small_panel.maturities, coupons=4)
    model.quotes, model.coupons, model.iterated = "par", 2, False
    td.fit(model, small_panel, starts=1).save(tmp_path)
    loaded = td.load(tmp_path).model
    assert (loaded.quotes, loaded.coupons, loaded.iterated) == ("par", 2, False)
    with pytest.raises(td.InputError, match="quotes"):
        model.quotes = "parr"
