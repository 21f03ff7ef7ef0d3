"""A panel of bonds as tensors and plain values, and back."""

from dataclasses import asdict
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchdns.data import BondPanel
from torchdns.data.bonds.flows import FIRST_PERIOD
from torchdns.data.bonds.panel import GIVEN
from torchdns.data.quantlib import BondConventions, as_days

_DATES = ("date", "maturity", *FIRST_PERIOD)
_FACTS = ("quoted", "name", "notes", "doubts")


def as_tensors(bonds: BondPanel) -> tuple[dict[str, Tensor], dict[str, Any]]:
    quotes = bonds.to_frame().filter([*GIVEN, *FIRST_PERIOD])
    quotes["bond"], names = pd.factorize(quotes["bond"])
    quotes = quotes.assign(**{name: as_days(quotes[name]) for name in _DATES if name in quotes})
    facts = {"names": list(names), "conventions": asdict(bonds.conventions)}
    tensors = {name: torch.tensor(quotes[name].to_numpy()) for name in quotes.columns}
    return tensors, facts | {name: getattr(bonds, name) for name in _FACTS}


def from_tensors(
    tensors: dict[str, Tensor], facts: dict[str, Any], dates: pd.DatetimeIndex | None
) -> BondPanel:
    columns = {name: own.numpy() for name, own in tensors.items()}
    columns |= {
        name: columns[name].view("datetime64[D]").astype("datetime64[us]")
        for name in _DATES
        if name in columns
    }
    quotes = pd.DataFrame(columns).assign(bond=pd.Index(facts["names"])[columns["bond"]])
    told = {name: facts[name] for name in _FACTS}
    return BondPanel(quotes, BondConventions(**facts["conventions"]), dates=dates, **told)
