"""Windows' refusal to move or remove a file that another program holds open."""

import errno
import os
from pathlib import Path


def lock(monkeypatch, *files):
    """Lock these files. Returns the set of the locked, to change."""
    locked = {Path(file).absolute() for file in files}

    def refusing(real):
        def call(*paths, **options):
            for path in paths:
                if Path(path).absolute() in locked:
                    raise PermissionError(errno.EACCES, "in use", str(path))
            return real(*paths, **options)

        return call

    for name in ("unlink", "remove", "replace", "rename"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    monkeypatch.setattr("torchdns.files._PAUSES", (0, 0))
    return locked


def contents(folder):
    """Each file's bytes, apart from those of a new run that is kept inside."""
    files = {str(file.relative_to(folder)): file for file in Path(folder).rglob("*")}
    return {
        name: file.read_bytes()
        for name, file in files.items()
        if file.is_file() and not name.startswith("new-")
    }
