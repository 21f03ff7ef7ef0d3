from types import SimpleNamespace

import pytest

from torchdns.cli.main import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder. Unless `ok=False`, it must succeed."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more, ok=True):
        code = main([*command.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert (code == 0) == ok, err
        return SimpleNamespace(out=out, err=err, code=code)

    return run


@pytest.fixture
def yields_csv(tmp_path, small_panel):
    small_panel.to_frame().to_csv(tmp_path / "yields.csv")
    return tmp_path / "yields.csv"
