import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchdns as td
from tests.oracles import close
from torchdns.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def heavy_modules_after(code, folder):
    report = (
        "import sys; print('', *{'torch', 'lightning', 'matplotlib', 'numba'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{report}"],
        cwd=folder,
        capture_output=True,
        text=True,
        check=True,
    )
    return set(done.stdout.splitlines()[-1].split())


def test_heavy_packages_load_only_when_needed(tmp_path):
    command = "from torchdns.cli.main import main; assert main({!r}.split()) == 0"
    assert heavy_modules_after(command.format("--help"), tmp_path) == set()
    everything = "import torchdns as td; [getattr(td, name) for name in td.__all__]"
    assert heavy_modules_after(everything, tmp_path) == {"torch"}
    assert heavy_modules_after(command.format("fit --starts 1 --no-report"), tmp_path) == {
        "torch",
        "numba",
    }


def python_blocks(page):
    return re.findall(
        r"^```python\n(?!--8<--)(.*?)^```",
        page.read_text(encoding="utf-8"),
        re.DOTALL | re.MULTILINE,
    )


@pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    td.demo_panel(120).to_frame().to_csv("yields.csv")
    names = {"__name__": "manual"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings
            ]


@pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda own: own.stem
)
def test_an_example_gives_what_the_manual_shows(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    shown, made = ROOT / "docs" / "examples" / script.stem, tmp_path / "runs" / script.stem
    assert (
        {own.name for own in made.glob("*.png")}
        == {own.name for own in shown.glob("*.png")}
        != set()
    )
    # The last digits depend on the machine, so only the words are compared.
    texts = capsys.readouterr().out, (shown / "output.txt").read_text(encoding="utf-8")
    printed, recorded = (set(re.findall(r"[A-Za-z_]{6,}", own)) for own in texts)
    assert printed == recorded


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests" / "saved").glob("format-*")), ids=lambda folder: folder.name
)
def test_runs_saved_by_every_release_open_whole(folder, tmp_path):
    """These folders are never made again: each must keep opening as it was written."""
    result = td.load(folder)
    close(result.model.log_prob(result.panel.yields), result.log_likelihood)
    for name, table in {"factors": result.factors(), "forecast": result.forecast(12)}.items():
        close(table, pd.read_csv(folder / f"{name}.csv", index_col=0))
    close(result.parameters["estimate"], pd.read_csv(folder / "parameters.csv")["estimate"])

    options = [
        "--config",
        folder / "config.yaml",
        "--ckpt_path",
        folder / "checkpoints" / "last.ckpt",
    ]
    assert (
        main(
            [
                "train",
                *map(str, options),
                "--trainer.max_epochs",
                "6",
                "--out",
                str(tmp_path / "on"),
            ]
        )
        == 0
    )
    trace = td.load(tmp_path / "on").trace
    close(trace[:3], result.trace)
    assert len(trace) == 6


@pytest.mark.parametrize("name", ["bonds", "surveys"])
def test_saved_bonds_and_surveys_open_whole(name):
    folder = ROOT / "tests" / "saved" / "format-2" / name
    result = td.load(folder)
    found = result.model.log_prob(result.sample.observations, **result.sample.inputs)
    close(found, result.log_likelihood)
    close(result.forecast(12), pd.read_csv(folder / "forecast.csv", index_col=0))
