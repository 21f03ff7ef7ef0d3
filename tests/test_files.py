import errno
import os
import stat
from pathlib import Path

import pytest

import torchdns as td
from tests.locks import contents, lock
from torchdns.files import is_url, replace_together, spare_folder, write_atomically
from torchdns.report import write_report


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def result(small_panel):
    return td.fit(td.DynamicNelsonSiegel(small_panel.maturities), small_panel, "two-step")


def test_what_is_a_url():
    assert all(
        map(is_url, ["memory://a", Path("memory://a/b"), "simplecache::memory://a", "ab:\\c"])
    )
    assert not any(map(is_url, ["C:/runs", "C:\\runs", "c://runs", "run:1", "/a/memory://b", "."]))


@pytest.mark.parametrize("url", ["memory://bucket/run", Path("memory://bucket/run")])
def test_a_url_is_refused_where_a_path_must_be_local(result, url):
    for use in (result.save, td.load, lambda path: write_report(result, path)):
        with pytest.raises(td.InputError, match="bucket.run is a URL"):
            use(url)
    assert not list(Path().iterdir())


def test_a_file_that_is_held_for_a_moment_is_replaced(monkeypatch):
    real, refusals = os.replace, [PermissionError(errno.EACCES, "in use")] * 2

    def replace(source, target):
        if refusals:
            raise refusals.pop()
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    write_atomically("a.txt", "国債")
    assert contents(".") == {"a.txt": "国債".encode()}


@pytest.fixture
def change():
    """Replace two files, add one and remove one."""
    for name in ("a", "b", "gone", "new.a", "new.b", "new.c"):
        Path(name).write_text(name)
    return {Path("gone"): None} | {Path(name): Path(f"new.{name}") for name in "abc"}


@pytest.mark.parametrize("held", ["a", "b", "c", "gone", "new.a", "new.b", "new.c"])
def test_files_are_replaced_all_or_none(monkeypatch, change, held):
    before, locked = contents("."), lock(monkeypatch, held)
    with pytest.raises(PermissionError, match=f"cannot write {held.removeprefix('new.')}"):
        replace_together(change)
    assert contents(".") == before
    locked.clear()
    replace_together(change)
    assert contents(".") == {name: f"new.{name}".encode() for name in "abc"}


def test_a_replacement_that_cannot_be_undone_loses_nothing(monkeypatch, change):
    before, real = contents("."), os.replace

    def replace(source, target):
        real(source, target)
        if Path(source).name == "new.b":
            locked.add(Path("b").absolute())

    monkeypatch.setattr(os, "replace", replace)
    locked = lock(monkeypatch, "a")
    with pytest.raises(OSError, match=r"move b to new.b, \.\w+\.b\.earlier to b"):
        replace_together(change)
    assert sorted(contents(".").values()) == sorted(before.values())


@pytest.mark.parametrize("held", ["result.json", "model.safetensors"])
def test_a_results_two_files_stay_of_one_result(monkeypatch, result, held):
    before = contents(result.save("run"))
    lock(monkeypatch, f"run/{held}")
    with pytest.raises(PermissionError, match=held):
        td.fit(result.model, result.panel, "two-step", decay=0.1).save("run", overwrite=True)
    assert contents("run") == before


def test_a_spare_folder_has_the_rights_of_any_other():
    Path("plain").mkdir()
    modes = {stat.S_IMODE(own.stat().st_mode) for own in (Path("plain"), spare_folder(Path()))}
    assert len(modes) == 1
