"""Panels of yields and of bond prices, and the ways to get one."""

from torchdns.data.bonds import BondPanel, read_bonds
from torchdns.data.books import read_cash_flows
from torchdns.data.cash_flows import CashFlows
from torchdns.data.demo import demo_bonds, demo_countries, demo_panel, demo_surveys
from torchdns.data.panel import YieldPanel
from torchdns.data.quantlib import to_quantlib
from torchdns.data.reading import read_yields
from torchdns.data.treasury import download_us_treasury

__all__ = [
    "BondPanel",
    "CashFlows",
    "YieldPanel",
    "demo_bonds",
    "demo_countries",
    "demo_panel",
    "demo_surveys",
    "download_us_treasury",
    "read_bonds",
    "read_cash_flows",
    "read_yields",
    "to_quantlib",
]
