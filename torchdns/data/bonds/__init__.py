"""Bond prices: `BondPanel`, and reading one."""

from torchdns.data.bonds.panel import BondPanel
from torchdns.data.bonds.reading import read_bonds

__all__ = ["BondPanel", "read_bonds"]
