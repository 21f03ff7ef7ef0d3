"""A result as a folder. Nothing is unpickled, and no code is imported by name.

`model.safetensors` holds the whole result, so replacing that one file is an atomic save. Its
tensors are named `model/`, `data/`, `panel/`, `bonds/` and `arrays/`, and its metadata hold the
rest as JSON, with a checksum. `result.json` repeats the headline facts for people and programs.
"""

from torchdns.estimation.storage.descriptions import (
    build_model,
    check_same_model,
    describe_model,
    restore_settings,
)
from torchdns.estimation.storage.format import FACTS_FILE, FORMAT_VERSION, MODEL_FILE, check_version
from torchdns.estimation.storage.reading import read
from torchdns.estimation.storage.writing import check_destination, write

__all__ = [
    "FACTS_FILE",
    "FORMAT_VERSION",
    "MODEL_FILE",
    "build_model",
    "check_destination",
    "check_same_model",
    "check_version",
    "describe_model",
    "read",
    "restore_settings",
    "write",
]
