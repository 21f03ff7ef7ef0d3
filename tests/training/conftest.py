import pytest

import torchdns as td
from tests.examples import MONTHS
from torchdns.training import LikelihoodModule, PanelDataModule, make_trainer


@pytest.fixture
def train(tmp_path, small_panel):
    """Train quietly from the two-step start, and return the module."""

    def run(data=None, model=None, folder="run", ckpt_path=None, trainer=None, **options):
        module = LikelihoodModule(
            model or td.DynamicNelsonSiegel(MONTHS), **{"starts": 1, **options}
        )
        settings = {"enable_progress_bar": False, **(trainer or {})}
        make_trainer(tmp_path / folder, **settings).fit(
            module, data or PanelDataModule(small_panel), ckpt_path=ckpt_path
        )
        return module

    return run
