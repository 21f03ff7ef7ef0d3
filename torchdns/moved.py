"""What a release had in another place, or under another name. Its pickles and programs use both."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _under(old: str, new: str, modules: str) -> dict[str, list[str]]:
    return {f"{old}.{name}": [f"{new}.{name}"] for name in modules.split()}


#: For each old module, those that now hold its names.
MOVED = {
    **_under("kalman", "numerics", "linalg random tensors threads"),
    **_under("models", "numerics", "regressions"),
    **_under("models", "models.parts", "noise"),
    **_under("estimation", "estimation.optimizer", "climb objective search"),
    **_under("estimation", "estimation.results", "forecasts inference responses result summary"),
    **_under("estimation", "estimation.estimators", "em likelihood static"),
    **_under("estimation", "estimation.estimators", "gibbs.priors gibbs.sweep"),
    "estimation.gibbs": ["estimation.estimators.gibbs", "estimation.results.gibbs"],
    "estimation.gibbs.result": ["estimation.results.gibbs"],
    "estimation.two_step": ["estimation.estimators.two_step", "estimation.results.two_step"],
    "estimation.results.risk": ["risk.paths", "risk.assessing", "risk.result"],
    "estimation.results.stress": ["risk.standards"],
    "estimation.results.valuing": ["risk.quotes"],
}
#: Members of models that only pass work between packages, and now begin with an underscore.
HIDDEN = tuple(
    """like settle pose data_for_start start_noise start_at_decay start_dynamics fit_shapes
    squared_error least_squares_decay decays_near factor_series decay_or decay_layer
    """.split()  # noqa: SIM905
)


def answer_to_both_names(kind: type) -> None:
    """Whichever name of a hidden member a class defines, calling or overriding the other works."""
    for name in HIDDEN:
        both = {name, f"_{name}"}
        # The nearest definition may be a plain mixin's.
        owner = next((vars(own) for own in kind.__mro__ if both & vars(own).keys()), None)
        if owner is not None and len(lacking := both - owner.keys()) == 1:
            (given,), (other,) = both - lacking, lacking
            setattr(kind, other, owner[given])


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != "torchdns" or rest not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix("torchdns.")]:
            names = vars(import_module(f"torchdns.{home}"))
            vars(module).update({key: names[key] for key in names if not key.startswith("__")})


def forward_moved_modules() -> None:
    # First, since an old folder's leftover cache would pass for an empty package.
    sys.meta_path.insert(0, _Forwarder())
