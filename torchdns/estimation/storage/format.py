"""The files of a saved result, their version and their checksum."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import ReadError
from torchdns.files import StrPath

FORMAT_VERSION = 2
MODEL_FILE, FACTS_FILE = "model.safetensors", "result.json"


def check_version(path: StrPath, facts: Any) -> None:
    version = facts.get("format_version") if isinstance(facts, dict) else None
    if not isinstance(version, int):
        raise ReadError(
            f"{path} was not written by torchdns, or is damaged: it has no format_version"
        )
    if version > FORMAT_VERSION:
        raise ReadError(
            f"{path} has format version {version}, and this torchdns reads up to {FORMAT_VERSION}; "
            "upgrade torchdns"
        )


def checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{tuple(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
