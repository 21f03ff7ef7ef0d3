import warnings

import pytest

import torchdns as td


def totals(book):
    """All that the assets and the liabilities pay, and the years to the last payment."""
    sums = float(book.assets.amounts.sum()), float(book.liabilities.amounts.sum())
    return pytest.approx((*sums, float(book.months.max()) / 12), abs=0.01)


@pytest.fixture
def read(tmp_path):
    """Read a text whose lines are parted by " / ". An unexpected warning fails the test."""

    def read(text, name="book.csv", today="2024-12-31", **options):
        (tmp_path / name).write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
        return td.read_cash_flows(tmp_path / name, today, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("error", td.DataWarning)
        yield read
