"""Torch calls, written on a tape. Every function, argument and dtype is on a list, or is refused.

Each call is first made on zeros, so that torch itself checks it and gives the result's shape and
dtype. A move, such as indexing or stacking, is then made on the numbers of the cells' steps, and
arithmetic follows a rule.
"""

import functools
import inspect
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdns.pieces.captured import Captured
from torchdns.pieces.cells import Cells
from torchdns.pieces.placeholders import Placeholder, refusal
from torchdns.pieces.rules import CONDITIONS, LOGIC, OPERANDS, RULES, Unmodelled
from torchdns.pieces.tape import CONSTANT, Tape

_QUESTIONS = frozenset(
    """__len__ device dim dtype is_cuda is_floating_point is_meta is_mps ndim numel shape size
    """.split()  # noqa: SIM905
)
# Moves whose result is new, and those whose result may share its numbers with the first argument.
_COPIES = frozenset("cat clone diag_embed flip index_select pad stack tril triu".split())  # noqa: SIM905
_VIEWS = frozenset(
    """T __getitem__ chunk contiguous diagonal expand expand_as flatten mT movedim permute reshape
    split squeeze transpose unbind unflatten unsqueeze view
    """.split()  # noqa: SIM905
)
_FILLS = frozenset("full_like new_full new_ones new_zeros ones_like zeros_like".split())  # noqa: SIM905
_CASTS = frozenset(["double", "float", "to"])
_OPERATORS_IN_PLACE = frozenset("iadd iand idiv imul ior ipow isub itruediv".split())  # noqa: SIM905


class Recorder(TorchFunctionMode):
    """While it is on, calls with a `Placeholder` go to the `tape`. `dtype` is the arguments'."""

    def __init__(self, tape: Tape, dtype: torch.dtype) -> None:
        super().__init__()
        self._tape = tape
        # Rounding to fewer digits than the arguments have is not modelled.
        self._dtypes = {dtype, torch.float64, torch.int64, torch.int32, torch.bool}
        #: The tensors that the function read, but was not given and did not make.
        self.captured: dict[int, Captured] = {}
        #: The first refusal, which the function might catch, and then take another way.
        self.refused: NotImplementedError | None = None
        self._made = weakref.WeakValueDictionary[int, Tensor]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._answer(func, args, kwargs or {})
        except NotImplementedError as error:
            self.refused = self.refused or error
            raise

    def _answer(self, func: Any, args: Any, options: Any) -> Any:
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        tensors = list(_tensors_in((args, options)))
        if name not in _QUESTIONS:
            self._note_captured(tensors)
        if not any(isinstance(tensor, Placeholder) for tensor in tensors):
            return self._on_constants(name, func, args, options)
        if name == "is_cpu":
            # So that no function looks at its values, or takes it for work for a kernel.
            return False
        if name in _QUESTIONS:
            return func(*_blanks(args), **options)
        if not torch.is_grad_enabled():
            raise refusal(f"{name} under no_grad, or in an autograd.Function")
        if torch.is_autocast_enabled("cpu"):
            raise refusal(f"{name} under autocast")
        if options.get("out") is not None:
            raise refusal(f"{name} with out=")
        return self._recorded(name, func, args, options)

    def cells_of(self, value: Any) -> Cells:
        if isinstance(value, Placeholder):
            cells = value.read()
            if cells.tape is not self._tape:
                raise refusal("a tensor that was kept from an earlier call")
            return cells
        if isinstance(value, Tensor):
            self._note_captured([value])
            if value.requires_grad:
                raise refusal("a captured tensor that needs a gradient and is not an argument")
            if value.is_complex():
                raise refusal(f"the dtype {value.dtype}")
            value = value.double().numpy(force=True)
        elif not isinstance(value, int | float | np.number):
            raise refusal(f"a {type(value).__name__} in place of a tensor")
        return Cells.constant(self._tape, value)

    def _note_captured(self, tensors: list[Tensor]) -> None:
        for tensor in tensors:
            is_known = id(tensor) in self._made or id(tensor) in self.captured
            if not (is_known or isinstance(tensor, Placeholder)):
                self.captured[id(tensor)] = Captured(tensor)

    def _on_constants(self, name: str, func: Any, args: Any, options: Any) -> Any:
        if _is_random(name):
            raise refusal(f"{name}, which is random")
        result = func(*args, **options)
        self._made.update({id(tensor): tensor for tensor in _tensors_in(result)})
        return result

    def _recorded(self, name: str, func: Any, args: Any, options: Any) -> Any:
        record: Callable[..., Any]
        if name in _COPIES or name in _VIEWS:
            record = self._move
        elif name in _FILLS or name in _CASTS:
            record = self._fill if name in _FILLS else self._cast
        elif _rule_for(name)[0] in RULES:
            record = self._follow_rule
        else:
            raise refusal(name)
        if not args:
            raise refusal(f"{name} with its tensor given by keyword")
        blank = func(*_blanks(args), **_blanks(options))
        first = next(_tensors_in(blank))
        if first.dtype not in self._dtypes or not first.is_cpu:
            raise refusal(f"{name} where that gives {first.dtype} on {first.device}")
        if first.requires_grad:
            raise refusal("a captured tensor that needs a gradient and is not an argument")
        return record(name, func, args, options, blank)

    def _move(self, name: str, func: Any, args: Any, options: Any, blank: Any) -> Any:
        source, *rest = args
        if name == "expand_as":
            rest, options = _blanks(rest), _blanks(options)
        elif name == "pad":
            rest, options = [], self._padding(*rest, **options)
        if any(isinstance(tensor, Placeholder) for tensor in _tensors_in((rest, options))):
            raise refusal(f"{name} with an index or a size that comes from the arguments' values")
        if any(isinstance(value, torch.dtype) for value in (*rest, *options.values())):
            raise refusal(f"{name} with a dtype")

        def steps_of(value: Any) -> Tensor:
            return torch.from_numpy(self.cells_of(value).steps.copy())

        steps = steps_of(source) if isinstance(source, Tensor) else list(map(steps_of, source))
        moved = func(steps, *rest, **options)
        shared = source.shared if name in _VIEWS and isinstance(source, Placeholder) else None
        parts = [
            Placeholder.of(Cells(self._tape, part.numpy()), like, name, shared)
            for part, like in zip(_tensors_in(moved), _tensors_in(blank), strict=True)
        ]
        return parts[0] if isinstance(blank, Tensor) else tuple(parts)

    def _padding(self, pad: Any, mode: str = "constant", value: Any = None) -> dict[str, Any]:
        if mode != "constant":
            raise refusal(f"pad with mode={mode!r}")
        if isinstance(value, Tensor):
            raise refusal("pad with a tensor as its value")
        return {"pad": pad, "value": self._tape.record(CONSTANT, float(value or 0))}

    def _fill(self, name: str, func: Any, args: Any, options: Any, blank: Tensor) -> Tensor:
        if any(isinstance(tensor, Placeholder) for tensor in _tensors_in((args[1:], options))):
            raise refusal(f"{name} with a value that comes from the arguments")
        return Placeholder.of(Cells.constant(self._tape, blank.numpy()), blank, name)

    def _cast(self, name: str, func: Any, args: Any, options: Any, blank: Tensor) -> Tensor:
        source = args[0]
        dtype = _blanks(source).dtype
        if dtype != blank.dtype and dtype != torch.bool and not blank.is_floating_point():
            raise refusal(f"{name} from {dtype} to {blank.dtype}")
        if not isinstance(source, Placeholder):
            return blank if blank is source else self._on_constants("", lambda: blank, (), {})
        shared = source.shared if blank is source.blank else None
        return Placeholder.of(self.cells_of(source), blank, name, shared)

    def _follow_rule(self, name: str, func: Any, args: Any, options: Any, blank: Any) -> Any:
        key, is_in_place = _rule_for(name)
        first = next(_tensors_in(blank))
        if is_in_place and not isinstance(args[0], Placeholder):
            raise refusal(f"{name} on a tensor that does not come from the arguments")
        if first.dtype == torch.bool and key not in CONDITIONS:
            raise refusal(f"{name} of conditions")
        dtypes = {tensor.dtype for tensor in _tensors_in(_blanks((args, options)))}
        if key in LOGIC and dtypes | {first.dtype} != {torch.bool}:
            raise refusal(f"{name} of numbers that are not conditions")
        if func is Tensor.where and len(args) > 1:
            args = args[1], args[0], *args[2:]

        try:
            arguments = _signature(key).bind(*args, **options).arguments
        except TypeError as error:
            raise refusal(f"{name} with these arguments ({error})") from None
        for argument, value in arguments.items():
            if argument in OPERANDS and value is not None:
                arguments[argument] = self.cells_of(value)
            elif isinstance(value, Tensor):
                raise refusal(f"{name} with a tensor as {argument}")
        try:
            found = RULES[key](**arguments)
        except Unmodelled as error:
            raise refusal(f"{name} with {error}") from None

        if (found[0] if isinstance(found, tuple) else found).shape != first.shape:
            raise refusal(f"{name} of tensors with these shapes")
        if is_in_place:
            args[0].write(found, name)
            return args[0]
        if isinstance(blank, Tensor):
            return Placeholder.of(found, blank, name)
        pairs = zip(found, blank, strict=True)
        return type(blank)([Placeholder.of(*pair, f"the indices of {name}") for pair in pairs])


@functools.cache
def _rule_for(name: str) -> tuple[str, bool]:
    """The key of a function's rule, and whether the function works in place."""
    if name.startswith("__"):
        key = name.strip("_")
        return (key[1:], True) if key in _OPERATORS_IN_PLACE else (key, False)
    return name.removesuffix("_"), name.endswith("_")


@functools.cache
def _signature(key: str) -> inspect.Signature:
    return inspect.signature(RULES[key])


@functools.cache
def _is_random(name: str) -> bool:
    packet = None if name.startswith("_") else getattr(torch.ops.aten, name, None)
    if not hasattr(packet, "overloads"):
        return False
    overloads = [getattr(packet, overload) for overload in packet.overloads()]  # type: ignore[union-attr]
    return any(torch.Tag.nondeterministic_seeded in overload.tags for overload in overloads)


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, slice):
        yield from _tensors_in((value.start, value.stop, value.step))
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors_in(item)


def _blanks(value: Any) -> Any:
    """`value`, with fresh zeros in place of each placeholder."""
    if isinstance(value, Placeholder):
        return value.blank.zero_()
    if isinstance(value, dict):
        return {name: _blanks(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_blanks, value))
    return value
