"""The rows for revaluing a book on many curves."""

from pathlib import Path

import numpy as np
import QuantLib as ql
import torch

import torchdns as td
from benchmarks.cases import Case
from benchmarks.peers import Work

# In days. The ends make QuantLib's curve flat where ours is.
_NODES = np.array([0, 91, 183, 365, 730, 1096, 1826, 2557, 3652, 7305, 10957])
_LOOPED = 100


def problem(flows: int, paths: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    days, amounts = np.sort(rng.integers(1, _NODES[-1], flows)), rng.uniform(-50, 100, flows)
    return days, amounts, rng.normal(4, 0.3, (paths, len(_NODES)))


def revalued(flows: int, paths: int) -> Work:
    days, amounts, rates = problem(flows, paths)
    book, yields = td.CashFlows(days / 30.4375, amounts), torch.from_numpy(rates)
    return lambda: book.value(td.ZeroCurve(_NODES / 30.4375, yields))[:_LOOPED]


def against_quantlib(folder: Path) -> Case:
    (days, amounts, rates), today = problem(10_000, 10_000), ql.Date(2, 1, 2024)
    pairs = zip(amounts.tolist(), days.tolist(), strict=True)
    leg = ql.Leg([ql.SimpleCashFlow(amount, today + day) for amount, day in pairs])
    dates = [today + day for day in _NODES.tolist()]

    def loop() -> list[float]:
        curves = (ql.ZeroCurve(dates, list(own / 100), ql.Actual36525()) for own in rates[:_LOOPED])
        return [
            ql.CashFlows.npv(leg, ql.YieldTermStructureHandle(own), False, today, today)
            for own in curves
        ]

    return {"torchdns": revalued(10_000, 10_000), "QuantLib, a hundredth of the paths": loop}, 1e-9


def scaling(folder: Path) -> Case:
    sizes = (10_000, 10_000), (100_000, 10_000), (10_000, 100_000)
    return {f"{flows:,} × {paths:,}": revalued(flows, paths) for flows, paths in sizes}, None


REVALUING = {
    "revaluing 10,000 cash flows on 10,000 paths": against_quantlib,
    "revaluing, scaling, cash flows × paths": scaling,
}
