import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchdns as td

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# The imports leave a great many objects, and each sweep of them is slow.
gc.set_threshold(100_000, 50, 50)
# Test workers share the cores; torch's own threads would only wait for each other.
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared():
    """The folder of real yield files, which the project may not redistribute."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        reason = "the real yield files are not in ../shared/data"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def us(shared):
    return td.read_yields(shared / "us_monthly_1993_2020.csv")


@pytest.fixture(scope="session")
def fama_bliss(shared):
    return td.read_yields(shared / "fama_bliss_1972_2000.csv")


@pytest.fixture(scope="session")
def small_panel():
    return td.demo_panel(120).select(maturities=["3M", "1Y", "2Y", "5Y", "10Y", "30Y"])
