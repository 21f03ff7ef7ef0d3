"""A user's torch code means what it means in torch, or is refused by name."""

import gc
import pkgutil
import re
import subprocess
import sys
import weakref
from collections import Counter
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch.fx.experimental.proxy_tensor import make_fx

import torchdns as td
from tests.examples import MONTHS, gradient, started
from tests.oracles import close
from tests.pieces import random_functions
from torchdns.kernels import numba_names
from torchdns.pieces import piece
from torchdns.pieces.plan import Plan

ROOT = Path(__file__).parents[2]
KINDS = [td.DynamicNelsonSiegel, td.AdaptiveNelsonSiegel]


def vector(*values):
    return torch.tensor(values or (-1.5, 0.25, 2.75), dtype=torch.float64, requires_grad=True)


def test_a_random_function_is_itself_or_is_refused():
    counts = Counter(map(random_functions.try_one, range(500)))
    assert counts["equal, by the kernel"] > 200
    assert counts["equal, by torch"] > 50 and counts["refused"] > 50


def written_under_a_view(x):
    doubled = 2 * x
    first = doubled[:1]
    doubled += 1
    return first


@pytest.mark.parametrize(
    "function", [lambda x: x * (x.sqrt() < 1), lambda x: x.sqrt()[1:], lambda x: (0 * x).sqrt()]
)
def test_a_root_of_zero_has_torchs_gradient(function):
    x = vector(0, 0.25, 4)
    slopes = [torch.autograd.grad(work(x).sum(), x)[0] for work in (piece(1)(function), function)]
    torch.testing.assert_close(*slopes, equal_nan=True)


def with_a_way_out(x):
    try:
        return x.tanh()
    except RuntimeError:
        return x


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (with_a_way_out, "tanh"),
        (lambda x: x.tanh(), "tanh"),
        (lambda x: x if x[0] < 1 else -x, "__bool__"),
        (lambda x: x.mul_(2), "mul_ on an argument"),
        (written_under_a_view, "a view"),
        (random_functions.without_gradient, "no_grad"),
        (random_functions.Reversed.apply, "autograd.Function"),
        (lambda x: x * random_functions.WEIGHT, "a captured tensor that needs a gradient"),
        (lambda x: x + torch.randn(3), "randn, which is random"),
        (lambda x: x.to(torch.int64), "torch.int64"),
        (lambda x: x.float(), "torch.float32"),
        (lambda x: x.sort(descending=True).values, "descending"),
        (lambda x: x.sort().indices, "the indices of sort"),
        (lambda x: F.pad(x[None], (1, 1), "reflect"), "reflect"),
        (lambda x: torch.tensor([x[0], x[1]]), "tensor"),
        (lambda x: torch.ops.aten.neg(x.as_subclass(torch.Tensor)), "compiled code|as_subclass"),
        (lambda x: {"x": x}, "neither a tensor nor a tuple"),
    ],
)
def test_what_is_not_modelled_is_named(function, named):
    with pytest.raises(NotImplementedError, match=f"a piece cannot use .*({named})"):
        piece(1)(function)(vector())


@pytest.mark.parametrize(
    "function", [lambda x: x - x.sum(), lambda x: x - x[0], lambda x: x / len(x), lambda x: x[0]]
)
def test_a_function_that_mixes_a_batch_is_refused_for_one(function):
    close(piece(1)(function)(vector()), function(vector()))
    with pytest.raises(NotImplementedError, match="the axes of a batch"):
        piece(1)(function)(torch.ones(3, 3, dtype=torch.float64))


@pytest.mark.parametrize("shape", [(2, 5, 5), (2, 2, 5, 5)])
def test_a_flip_of_a_batchs_last_axis_is_refused(shape):
    with pytest.raises(NotImplementedError, match="the axes of a batch"):
        piece(2)(lambda x: x.flip(len(shape) - 3))(torch.ones(shape, dtype=torch.float64))


def test_captured_numbers_and_arrays_are_read_as_they_are_now():
    x, scale, shifts = vector(), 1.0, torch.zeros(3).numpy()
    moved = piece(1)(lambda x: scale * x + torch.from_numpy(shifts))
    close(moved(x), x)
    scale = 2.0
    close(moved(x), 2 * x)
    shifts += 1
    close(moved(x), 2 * x + 1)


def test_a_captured_tensor_is_read_as_it_is_now_and_is_not_kept():
    held = {"scale": torch.ones(3, dtype=torch.float64)}
    scaled = piece(1)(lambda x: x * held["scale"].exp())
    x = vector().detach()
    for change in (lambda: None, lambda: held["scale"].data.add_(1), lambda: held.update(scale=x)):
        change()
        close(scaled(x), x * held["scale"].exp())
    held["scale"].requires_grad_()
    with pytest.raises(NotImplementedError, match="needs a gradient"):
        scaled(vector())


@piece(1)
def weighted(x, *, by):
    return x * (by() if callable(by) else by) * (2 if isinstance(by, bool) else 1)


def test_keyword_arguments_keep_their_meaning():
    x, table = vector(), vector(1, 2, 3)
    close(weighted(x, by=1), x)
    close(weighted(x, by=True), 2 * x)
    close(*torch.autograd.grad(weighted(x, by=table).sum(), table), x)
    factors = iter([2, 3])
    for factor in (2, 3):
        close(weighted(x, by=lambda: next(factors)), factor * x)


def test_a_table_from_inference_mode_is_not_kept():
    with torch.inference_mode():
        table = torch.tensor([7.0, 8, 9], dtype=torch.float64)
        weighted(vector().detach(), by=table)
    kept, x = weakref.ref(table), vector()
    table = table.clone()
    gc.collect()
    assert kept() is None
    close(*torch.autograd.grad(weighted(x, by=table).sum(), x, create_graph=True), table)


def test_tensors_that_do_not_hold_their_numbers_never_reach_a_kernel():
    exponential, x = piece(1)(lambda x: x.exp()), vector()
    negated = torch.complex(x, x).conj().imag[:1]
    assert negated.is_neg()
    close(exponential(negated), (-x[:1]).exp())

    # The second derivative of an absolute value is a lazy zero.
    curvatures = []
    for backend in ("fused", "reference"):
        model, y, _ = started("dns", dates=8)
        model.backend = backend
        loss = model.shock_cov.abs().sum() + model(y).means.abs().sum() + model.log_prob(y).abs()
        slopes = torch.autograd.grad(loss, [*model.parameters()], create_graph=True)
        curvatures.append(gradient(model, sum(slope.sum() for slope in slopes)))
    close(*curvatures, 1e-7)


@pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_the_reference_back_end_runs_no_piece(kind, monkeypatch):
    model, y = kind(MONTHS, backend="reference"), started("dns", dates=30)[1]
    monkeypatch.setattr(Plan, "arrays", None)
    model.forecast(y, 2)
    fitted = td.fit(model, y, starts=1, max_iterations=1)
    assert fitted.log_likelihood == pytest.approx(model.log_prob(y).item())


@pytest.mark.parametrize(
    "model",
    [
        td.AdaptiveNelsonSiegel(MONTHS),
        td.ShadowRateNelsonSiegel(MONTHS, quotes="par"),
        td.Vasicek(MONTHS),
        td.DynamicSvensson(MONTHS),
    ],
)
def test_the_shipped_models_stay_on_the_kernel_through_gaps_and_ties(model, monkeypatch):
    y = td.demo_panel(40).select(maturities=MONTHS).yields.round(decimals=1)
    y[5], y[9, 2], y[20:25] = torch.nan, torch.nan, y[19]
    monkeypatch.setattr(Plan, "by_definition", None)
    model.initialize(y)
    assert gradient(model, model.log_prob(y)).isfinite().all()


class Kinked(td.DynamicNelsonSiegel):
    """If it `hides` its kink, a tracer cannot see that, and at the start it makes no difference."""

    hides = False

    def shapes(self, maturities, decay):
        if decay.is_cpu or not self.hides:
            decay = decay - 0.7 * (decay - 0.03).clamp_min(0)
        return super().shapes(maturities, decay)


@pytest.mark.filterwarnings("ignore:the largest root")
@pytest.mark.parametrize(("method", "starts"), [("mle", 1), ("mle", 3), ("newton", 1)])
def test_a_fit_goes_on_untraced_where_its_trace_was_wrong(method, starts):
    y, peaks = started("dns", dates=40, gaps=0)[1], []
    for hides in (False, True):
        model = Kinked(MONTHS, "diagonal", noise="common")
        model.initialize(y)
        model.hides, model.decay = hides, 0.02
        peaks.append(td.fit(model, y, method, starts=starts, warm_start=True).log_likelihood)
    assert peaks[1] == pytest.approx(peaks[0], abs=1e-3)


class WithPrior(td.DynamicNelsonSiegel):
    weight = 0

    def log_prob(self, observations):
        return super().log_prob(observations) - self.weight * self.decay


@pytest.mark.filterwarnings("ignore:the largest root")
def test_a_log_prob_that_a_fit_did_not_climb_or_that_changed_since_saving_is_named(tmp_path):
    y, model = started("dns", dates=40)[1], WithPrior(MONTHS, "diagonal", noise="common")
    result = td.fit(model, y, starts=1)
    assert result.converged
    model.weight = 100
    with pytest.warns(td.FitWarning, match="not the model that was saved"):
        td.load(result.save(tmp_path / "run"), model=model)
    with pytest.warns(td.FitWarning, match=r"not converged.*into penalty\(\)"):
        td.fit(model, y, starts=1)


class Forecaster(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, y):
        return self.model.log_prob(y), self.model.forecast(y, 2).std


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "tracer",
    [lambda module, y: make_fx(module)(y), lambda *call: torch.jit.trace(*call, check_trace=False)],
    ids=["make_fx", "jit"],
)
def test_a_graph_of_torchs_tracers_holds_for_other_data(kind, tracer):
    model, y = kind(MONTHS), started("dns", dates=14, gaps=0)[1]
    graph, other = tracer(Forecaster(model), y), 1.2 * y + 1
    other[3, 2] = torch.nan
    for found, expected in zip(graph(other), Forecaster(model)(other), strict=True):
        close(found, expected)


def test_without_a_private_name_of_numba_the_work_is_done_with_one_warning():
    code = """if True:
    import warnings, numba.core.caching, torch
    del numba.core.caching.NullCache
    from tests.examples import started
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model, y, _ = started("dns")
        found = model.log_prob(y) + model.smooth(y).log_likelihood
    model.backend = "reference"
    assert torch.isclose(found, 2 * model.log_prob(y))
    assert len(said) == 1 and "NullCache" in str(said[0].message), said
    """
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_every_private_name_of_numba_is_looked_for():
    source = "".join(path.read_text() for path in (ROOT / "torchdns/kernels").glob("*.py"))
    used = set(re.findall(r"\b(?:cgutils|context|CompileResult)\.(\w+)", source))
    for names in re.findall(r"from numba\.core\.[\w.]+ import (.+)", source):
        used.update(names.split(", "))
    listed = re.findall(r"\w+", str(numba_names.PRIVATE_NAMES).replace("\\n", " "))
    assert len(used) > 20 and used <= set(listed)
    assert numba_names.missing_name() is None


def test_no_kernel_takes_a_large_block_of_memory_as_it_is_imported():
    """Freeing one would raise the thresholds of glibc's allocator, for the whole process."""
    names = [module.name for module in pkgutil.iter_modules([ROOT / "torchdns/kernels"])]
    code = f"""if True:
    import importlib, tracemalloc, numba, torchdns
    tracemalloc.start()
    for name in {names}:
        importlib.import_module("torchdns.kernels." + name)
    now, peak = tracemalloc.get_traced_memory()
    assert peak - now < 4 * 2**20
    """
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
