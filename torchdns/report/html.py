"""Writing a page as one HTML file with its pictures inside. The templates escape all text."""

import base64
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from torchdns.files import StrPath, write_atomically
from torchdns.version import __version__

_QUICK = {"compress_level": 3}


def write_page(
    template: str, path: StrPath, figures: Mapping[str, Figure | None], **values: Any
) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchdns", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["cell"] = _cell
    pictures = {name: _encoded(figure) for name, figure in figures.items() if figure is not None}
    page = environment.get_template(template).render(
        version=__version__, figures=pictures, **values
    )
    write_atomically(path, page.lstrip())
    return Path(path)


def _encoded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120, metadata={"Software": None}, pil_kwargs=_QUICK)
    return base64.b64encode(picture.getvalue()).decode()


def _cell(value: object, pattern: str = ".4g") -> str:
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d}"
    if not isinstance(value, float):
        return str(value)
    return "" if pd.isna(value) else format(value, f"z{pattern}")
