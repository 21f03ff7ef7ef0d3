"""Simulated paths as a file, in the format that its name promises."""

import io
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from torchdns.errors import InputError
from torchdns.files import write_atomically, write_csv

if TYPE_CHECKING:
    import pandas as pd

    from torchdns.estimation.results.forecasts import Simulation

# NumPy's archive is a zip file, and also serves a name without a suffix, such as a pipe's.
_ARCHIVES, _TABLES = (".npz", ".zip", ""), (".csv", ".parquet")
# A number as text, in the several copies that writing makes, takes the room of so many floats.
_COPIES_AS_TEXT = 12


def check_name(path: str | None) -> None:
    if path is not None and _suffix(path) not in (*_ARCHIVES, *_TABLES):
        raise InputError(
            f"--paths_out cannot write {path} as {_suffix(path)}; end the name in .csv or .parquet "
            "for a table, or in .npz for NumPy's arrays"
        )


def write_paths(path: str, drawn: "Simulation") -> None:
    from torchdns.numerics.memory import require_memory

    copies = _COPIES_AS_TEXT if _suffix(path) == ".csv" else 4
    shape = *drawn.yields.shape[:2], len(drawn.columns) + len(drawn.factor_names)
    require_memory(f"the paths for {path}", shape, None, copies)
    if _suffix(path) == ".csv":
        write_csv(path, _table(drawn))
    elif _suffix(path) == ".parquet":
        write_atomically(path, _table(drawn).reset_index().to_parquet(index=False))
    else:
        write_atomically(path, _archive(drawn))


def _suffix(path: str) -> str:
    return PurePath(path).suffix.lower()


def _table(drawn: "Simulation") -> "pd.DataFrame":
    """A row per path and date. A macro series is a factor too, and stands once."""
    import pandas as pd

    rows = pd.MultiIndex.from_product(
        [pd.RangeIndex(1, len(drawn.yields) + 1, name="path"), drawn.index]
    )
    series = pd.DataFrame(drawn.yields.flatten(0, 1).numpy(), rows, drawn.columns)
    factors = pd.DataFrame(drawn.factors.flatten(0, 1).numpy(), rows, drawn.factor_names)
    return pd.concat([series, factors.drop(columns=drawn.columns, errors="ignore")], axis=1)


def _archive(drawn: "Simulation") -> bytes:
    import numpy as np

    labels: dict[str, Any] = {
        "dates": drawn.index.astype(str),
        "columns": drawn.columns,
        "factor_names": drawn.factor_names,
    }
    arrays = {name: np.array(list(values)) for name, values in labels.items()}
    content = io.BytesIO()
    np.savez(
        content,
        allow_pickle=False,
        yields=drawn.yields.numpy(),
        factors=drawn.factors.numpy(),
        **arrays,
    )
    return content.getvalue()
