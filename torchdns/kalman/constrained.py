"""Constrained parameters: the base of every layer, and the module that holds them by name."""

from collections.abc import Callable, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torchdns.errors import InputError, require_choice
from torchdns.moved import HIDDEN, answer_to_both_names
from torchdns.numerics.internals import has_hooks
from torchdns.numerics.memory import require_memory
from torchdns.numerics.tensors import as_tensor

_AS_DEFINED: dict[type, tuple[dict[str, Any], frozenset[str], Callable[[type], Any], Any]] = {}


def _note_methods(kind: type) -> None:
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchdns.")]
    if kind in ours:
        names = frozenset(
            name for base in ours for name, own in vars(base).items() if callable(own)
        )
        methods = {name: getattr(kind, name) for name in names}
        _AS_DEFINED[kind] = methods, names, attrgetter(*names), attrgetter(*names)(kind)


def is_as_defined(module: nn.Module, kind: type) -> bool:
    """Whether the module is of just this class of ours, and none of its methods was replaced."""
    if type(module) is not kind or kind not in _AS_DEFINED:
        return False
    if torch.compiler.is_compiling():
        # The compiler knows neither `attrgetter` nor sets.
        methods = _AS_DEFINED[kind][0].items()
        return all(
            [name not in module.__dict__ and getattr(kind, name) is own for name, own in methods]
        )
    _, names, getter, as_defined = _AS_DEFINED[kind]
    return names.isdisjoint(module.__dict__) and getter(kind) == as_defined


def is_overridden(module: nn.Module, method: str) -> bool:
    """Whether the module has a user's version of this method."""
    is_ours = getattr(type(module), method).__module__.startswith("torchdns.")
    return method in module.__dict__ or not is_ours


class Constrained(nn.Module):
    """A parameter that optimisers see unconstrained and users see in natural units.

    A subclass gives `transform` and `inverse`, and ends its `__init__` with `self.value = ...`.

    Args:
        shape: The shape of one natural value.
        raw_shape: The shape of one raw value, if it differs.
        batch_shape: Leading axes, for many independent values.
        labels: Names for the positions along each axis of the value, as tables show them.
    """

    def __init__(
        self,
        shape: Sequence[int],
        raw_shape: Sequence[int] | None = None,
        *,
        batch_shape: Sequence[int] = (),
        labels: Sequence[Sequence[str]] | None = None,
    ) -> None:
        super().__init__()
        self.shape, self.batch_shape = tuple(shape), tuple(batch_shape)
        self.labels = [
            list(axis) for axis in labels or [[str(i) for i in range(size)] for size in shape]
        ]
        raw_shape = self.shape if raw_shape is None else raw_shape
        require_memory(
            f"a parameter of shape {(*batch_shape, *shape)}", (*batch_shape, *shape), None, 4
        )
        self.raw = nn.Parameter(torch.zeros((*batch_shape, *raw_shape), dtype=torch.float64))
        # Layers whose transform reads this one. A plain list, so that they are registered once.
        self.dependents: list[Constrained] = []

    def transform(self, raw: Tensor) -> Tensor:
        """The natural value of a raw one."""
        raise NotImplementedError

    def inverse(self, value: Tensor) -> Tensor:
        """The raw value of a natural one. Raises `InputError` if there is none."""
        raise NotImplementedError

    def entries(self) -> Tensor:
        """A mask of the value's entries that are estimated: not fixed, and not mirror images."""
        return torch.ones(self.shape, dtype=torch.bool)

    def forward(self) -> Tensor:
        return self.transform(self.raw)

    @property
    def value(self) -> Tensor:
        """The natural value. Assigning to it changes no other layer's value."""
        return self()

    @value.setter
    def value(self, value: Any) -> None:
        if "raw" not in self._parameters:
            raise InputError(
                "its raw parameter is pruned or parametrized; assign before that, and then train "
                "with warm_start=True"
            )
        with torch.no_grad():
            raw = self.inverse(self._fitted_to_shape(as_tensor(value, "the value", self.raw)))
            kept = [layer.value.clone() for layer in self.dependents]
            before = self.raw.clone()
            self.raw.copy_(raw)
            try:
                for layer, natural in zip(self.dependents, kept, strict=True):
                    layer.follow(natural)
            except InputError:
                self.raw.copy_(before)
                raise

    def follow(self, value: Tensor) -> None:
        """Return to `value`, after a layer that this one depends on was assigned."""
        self.value = value

    @property
    def frozen(self) -> bool:
        return not any([own.requires_grad for own in self._raws()])

    def freeze(self) -> None:
        """Keep the natural value as it is, under every estimator. It can still be assigned."""
        for own in self._raws():
            own.requires_grad_(False).grad = None

    def unfreeze(self) -> None:
        for own in self._raws():
            own.requires_grad_(True)

    def _raws(self) -> list[Tensor]:
        """`raw`; or what it is made from, once it is pruned or parametrized."""
        return [self.raw] if "raw" in self._parameters else list(self.parameters())

    def __setattr__(self, name: str, value: Any) -> None:
        # nn.Module would try to register a Parameter under the property's name.
        if name == "value" and isinstance(value, nn.Parameter):
            value = value.detach()
        super().__setattr__(name, value)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _note_methods(cls)

    def __getstate__(self) -> dict[str, Any]:
        # Pruning leaves `raw` as the last call's product, which torch refuses to copy.
        state = super().__getstate__()
        if "raw" in state:
            state["raw"] = state["raw"].detach().requires_grad_(not self.frozen)
        return state

    def _is_intercepted(self) -> bool:
        """Whether a call may give other than `transform(raw)`, so that only a call will do."""
        return has_hooks(self) or "forward" in self.__dict__ or type(self).forward is not _FORWARD

    def _fitted_to_shape(self, value: Tensor) -> Tensor:
        if not value.isfinite().all():
            raise InputError("the value must be finite")
        full = (*self.batch_shape, *self.shape)
        own = value.shape[max(0, value.ndim - len(self.shape)) :]
        if own == self.shape or (value.ndim == 0 and len(self.shape) == 1):
            try:
                return value.expand(full)
            except RuntimeError:
                pass
        raise InputError(f"the value must have shape {full}, got {tuple(value.shape)}")


_FORWARD = Constrained.forward


class ConstrainedModule(nn.Module):
    """A module whose layer `self.constrained[name]` is read and assigned as `self.name`."""

    def __init__(self) -> None:
        super().__init__()
        self.constrained = cast(dict[str, Constrained], nn.ModuleDict())
        self.register_load_state_dict_post_hook(_settle_after_loading)

    def freeze(self, *names: str) -> Self:
        """Keep these parameters at their values, under every estimator."""
        for part in [self._part(name) for name in names]:
            if isinstance(part, Constrained):
                part.freeze()
            else:
                part.requires_grad_(False)
        return self

    def unfreeze(self, *names: str) -> Self:
        """Let these parameters be estimated again."""
        self._settle()
        for part in [self._part(name) for name in names]:
            if isinstance(part, Constrained):
                part.unfreeze()
            else:
                part.requires_grad_(True)
        return self

    def _settle(self) -> None:
        """Freeze or unfreeze each layer to match a `requires_grad` that was set directly."""
        for layer in self.constrained.values():
            if "raw" in layer._parameters:
                (layer.freeze if layer.frozen else layer.unfreeze)()

    def assign_unless_frozen(self, **values: Any) -> None:
        """Assign constrained parameters, leaving the frozen ones as they are."""
        for name, value in values.items():
            if not self.constrained[name].frozen:
                setattr(self, name, value)

    @property
    def _like(self) -> Tensor:
        """A tensor with the dtype and the device that the model computes in."""
        for tensor in chain(self.parameters(), self.buffers()):
            if tensor.is_floating_point():
                return tensor
        return torch.empty(0, dtype=torch.float64)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        answer_to_both_names(cls)
        _note_methods(cls)

    def __dir__(self) -> list[str]:
        return sorted(set(super().__dir__()).difference(HIDDEN))

    def __getattr__(self, name: str) -> Any:
        if name == "constrained" and name in self.__dict__.get("_modules", ()):
            return self._modules[name]  # Torch's own lookup is slow, and this one is the commonest.
        layer = self._layer(name)
        return super().__getattr__(name) if layer is None else layer.value

    def __setattr__(self, name: str, value: Any) -> None:
        layer = self._layer(name)
        if layer is None:
            super().__setattr__(name, value)
            return
        try:
            layer.value = value
        except InputError as error:
            raise InputError(f"cannot assign {name}: {error}") from None

    def _layer(self, name: str) -> Constrained | None:
        layers = self.__dict__.get("_modules", {}).get("constrained")
        return None if layers is None else layers._modules.get(name)

    def _part(self, name: str) -> nn.Module | nn.Parameter:
        parts: dict[str, nn.Module | nn.Parameter] = {
            **self.constrained,
            **{key: child for key, child in self.named_children() if key != "constrained"},
            **dict(self.named_parameters(recurse=False)),
        }
        require_choice("parameter", name, parts)
        return parts[name]


answer_to_both_names(ConstrainedModule)


def _settle_after_loading(module: ConstrainedModule, incompatible_keys: Any) -> None:
    """The state may come from a model in which other layers were frozen."""
    module._settle()
