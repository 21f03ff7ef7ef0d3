"""Small torch functions that run as one differentiable operation, on a kernel."""

from torchdns.pieces.piece import piece

__all__ = ["piece"]
