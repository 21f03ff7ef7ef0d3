"""A new model is one new file."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchdns as td

SOURCE = '''
from typing import Literal

from torchdns.models.nelson_siegel import DynamicNelsonSiegel
from torchdns.models.parts.explaining import Exhibit


class Spread(DynamicNelsonSiegel, name="spread"):
    """Shows its slope.

    Args:
        maturities: In months.
        sign: Which way up, in 100% of cases.
        offset: Added to it.
    """

    def __init__(self, maturities, sign: Literal["up", "down"] = "up", offset=0.0, **options):
        super().__init__(maturities, **options)
        self.hyperparameters.update(sign=sign, offset=offset)

    def exhibits(self, smoothed):
        return [Exhibit("spread", "The slope <again>.", smoothed.means[:, 1])]
'''


def test_the_command_line_the_report_and_saved_files_take_it_from_its_class(tmp_path):
    package, caches = tmp_path / "torchdns", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(td.__file__).parent, package, ignore=caches)
    (package / "models" / "spread.py").write_text(SOURCE)
    code = """if True:
    import contextlib, torchdns as td
    from torchdns.cli.main import main
    with contextlib.suppress(SystemExit):
        main(["fit", "--help"])
    words = "fit --end 1997 --model spread --model.sign down --model.offset 2"
    more = "--model.shocks diagonal --model.backend scan --method two-step --out run"
    assert main(f"{words} {more}".split()) == 0
    model = td.load("run").model
    print(type(model).__name__, *map(model.hyperparameters.get, ["sign", "offset", "shocks"]))
    """
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    said = " ".join(done.stdout.split())
    assert "--model.sign SIGN Which way up, in 100% of cases. For spread." in said
    assert said.endswith("Spread down 2.0 diagonal")
    assert "The slope &lt;again&gt;." in (tmp_path / "run" / "report.html").read_text()


def test_a_name_that_is_taken_is_refused():
    with pytest.raises(td.InputError, match="name='dns' is taken by DynamicNelsonSiegel"):

        class Mine(td.YieldCurveModel, name="dns"):
            pass
