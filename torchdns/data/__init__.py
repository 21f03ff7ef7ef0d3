"""Yield panels, and the ways to get one."""

from torchdns.data.demo import demo_countries, demo_panel
from torchdns.data.panel import YieldPanel
from torchdns.data.reading import read_yields
from torchdns.data.treasury import download_us_treasury

__all__ = ["YieldPanel", "demo_countries", "demo_panel", "download_us_treasury", "read_yields"]
