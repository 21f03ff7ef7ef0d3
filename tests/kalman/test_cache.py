"""The kernels on disk, and work without them."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import torchdns as td
from torchdns.kernels import cache, runner
from torchdns.kernels.compiler import kernel


def doubled(values):
    values[0] *= 2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "reload_config", lambda: None)
    return tmp_path / "cache"


def compiles():
    """Whether a new process would compile the kernel. It must be right either way."""
    values, own = np.ones(1), kernel(doubled)
    own(values)
    assert values[0] == 2
    return bool(own.stats.cache_misses)


def test_a_kernel_is_compiled_again_after_any_damage_or_any_edit(folder, monkeypatch):
    assert [compiles(), compiles()] == [True, False]
    (file,) = folder.iterdir()
    for damage in (lambda own: b"", lambda own: own[:-9], lambda own: own[:99] + b"?" + own[100:]):
        file.write_bytes(damage(file.read_bytes()))
        assert [compiles(), compiles()] == [True, False]
    assert (Path(cache.__file__).parent / "rows.py").read_bytes() in cache._SOURCE
    monkeypatch.setattr(cache, "_SOURCE", cache._SOURCE + b"#")
    assert [compiles(), compiles()] == [True, False]
    assert list(folder.iterdir()) == [file]


@pytest.mark.parametrize("was_on", [True, False])
def test_compiling_leaves_the_collector_as_it_was(folder, was_on, request):
    request.addfinalizer(gc.enable)
    (gc.enable if was_on else gc.disable)()
    assert compiles()
    with pytest.raises(numba.TypingError):
        kernel(doubled)("text")
    assert gc.isenabled() == was_on


def test_a_failed_save_only_warns(folder):
    folder.touch()
    with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR"):
        assert compiles()


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_announced_once_on_a_terminal(terminal, folder, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    cache._announce.cache_clear()
    compiles(), shutil.rmtree(folder), compiles()
    assert capsys.readouterr().err.count("compiling the filter") == terminal


def test_nothing_of_ours_runs_when_other_code_is_compiled():
    td.DynamicNelsonSiegel([3, 12, 60]).log_prob(np.ones((9, 2, 3)))
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        assert numba.njit(lambda x, y: x * y + y / 2 - x)(2.0, 4) == 8
    finally:
        sys.setprofile(None)
    assert not [file for file in files if file.startswith(str(Path(cache.__file__).parent))]


def test_work_is_done_where_no_thread_can_be_had(monkeypatch):
    def refuse(process):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(runner, "_pool", refuse)
    assert runner.in_threads(abs, [-1, -2, -3]) == [1, 2, 3]


def test_work_is_done_without_the_jit():
    code = """if True:
    import torchdns as td
    panel = td.demo_panel(14).select(maturities=[3, 24, 60, 120])
    for kind in (td.AdaptiveNelsonSiegel, td.ShadowRateNelsonSiegel):
        assert kind(panel.maturities).log_prob(panel.yields).isfinite()
    model = td.DynamicNelsonSiegel(panel.maturities)
    td.fit(model, panel, starts=1, max_iterations=2)
    td.fit(model, panel, "gibbs", draws=8, warmup=4, starts=1, warm_start=True)
    """
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True, env=environment)
