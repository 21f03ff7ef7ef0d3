"""Compiled kernels on disk: one file each, which holds a digest of all the kernels' source.

Numba's own cache misses an edit to a helper's file, and two writers can cross its index. Here a
file is replaced in one step, and one that is stale or damaged is compiled again.
"""

import functools
import hashlib
import os
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from torchdns.files import write_atomically

_HERE = Path(__file__).parent
# Read now: after an upgrade the files are no longer the code that this process runs.
_SOURCE = b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py*")))


class KernelCache(NullCache):  # type: ignore[misc]
    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._paths(signature, context.codegen()):
            with suppress(Exception):
                content = path.read_bytes()
                if content[:32] == _digest(content[32:]):
                    return CompileResult._rebuild(context, *pickle.loads(content[32:]))
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for path in self._paths(signature, compiled.codegen):
            with suppress(Exception):
                content = dumps(compiled._reduce())
                path.parent.mkdir(parents=True, exist_ok=True)
                return write_atomically(path, _digest(content) + content)
        warnings.warn(
            "no folder can hold the compiled filter, so every process compiles it again; "
            "set NUMBA_CACHE_DIR to a writable folder",
            stacklevel=1,
        )

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        """In the folder that the user chose; or else beside the source, or in the user's cache."""
        made_by = sys.version, numba.__version__, llvmlite.__version__, codegen.magic_tuple()
        key = hashlib.sha256(repr((_HERE, made_by, signature)).encode()).hexdigest()[:16]
        users = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        usual: list[Any] = [_HERE / "__pycache__", os.path.expanduser(f"{users}/torchdns")]  # noqa: PTH111
        folders = [numba.config.CACHE_DIR] if numba.config.CACHE_DIR else usual
        return [Path(folder, f"{self._name}-{key}.nbc") for folder in folders]


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(_SOURCE + content).digest()


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("torchdns: compiling the filter for a few seconds, this once", file=sys.stderr)
