"""The models' fused forms, the operator, and the kernel for many states."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import functional_call, grad, vmap

import torchdns as td
from tests.examples import MONTHS, Fixed, gradient, jiggle, started
from tests.kalman.test_torch import Likelihood, Operations
from tests.oracles import close, random_problem
from torchdns.estimation.optimizer.objective import Objective
from torchdns.estimation.sample import as_sample
from torchdns.kalman import nonlinear, scan
from torchdns.kalman.fused.forms import as_fields
from torchdns.kernels import covariances
from torchdns.layers import Positive
from torchdns.numerics.linalg import cholesky
from torchdns.pieces import choosing

ROOT = Path(__file__).parents[2]
PAR = {"quotes": "par"}
AFNS = {"kind": td.ArbitrageFreeNelsonSiegel, "dt": 1 / 52}
SHADOW = {"kind": td.ShadowRateNelsonSiegel, "lower_bound": "estimate"}
FORMS = [{}, PAR, AFNS, SHADOW]


def twins(months=MONTHS, size=0.3, seed=0, kind=td.DynamicNelsonSiegel, **options):
    """A model, and the same of a subclass, which takes the layers' own path."""
    kinds = kind, type("Unfused", (kind,), {})
    return (jiggle(own(months, **options), size, seed) for own in kinds)


@given(
    st.integers(0, 999),
    st.lists(st.sampled_from([0, 0.25, 3, 12, 60, 120, 600]), min_size=4, unique=True),
    st.sampled_from([(), (1,), (9,), (2, 2)]),
    st.sets(st.sampled_from(["decay", "mean", "noise_std"]), max_size=2),
    st.sampled_from(
        [
            *FORMS,
            {**PAR, "coupons": 1, "iterated": False},
            {**SHADOW, "lower_bound": 2.5, "iterated": False},
        ]
    ),
)
def test_the_fused_form_is_the_layers(seed, months, batch, frozen, options):
    rng = np.random.default_rng(seed)
    cells = rng.normal(3, 1, (*batch, 9, len(months)))
    y = torch.tensor(np.where(rng.random(cells.shape) < 0.15, np.nan, cells), requires_grad=True)
    weights, answers = torch.tensor(rng.normal(size=batch)), []
    models = list(twins(months, 0.3 if options else 1.0, seed, **options))
    # Where no shortcut applies, the kernels of the bends and the filter are set beside the scan.
    models[1].backend = "scan" if options else "auto"
    for model in models:
        value, smoothed = model.freeze(*frozen).log_prob(y), model.smooth(y)
        (slopes,) = torch.autograd.grad((value * weights).sum(), y, retain_graph=True)
        through_the_smoother = gradient(model, smoothed.means.square())
        answers.append([value, gradient(model, value * weights), slopes, through_the_smoother])
        answers[-1] += vars(smoothed).values()
    for fused, plain in zip(*answers, strict=True):
        close(fused, plain, 1e-6 if options else 1e-8)


@pytest.mark.parametrize("options", FORMS)
def test_pieces_spare_most_of_torchs_operations(options, monkeypatch):
    y, counts, (_, model) = started("dns")[1], [], twins(**options)
    model.log_prob(y)
    for _ in range(2):
        with Operations() as operations:
            model.system().transition.sum().backward()
        counts.append(operations.count)
        monkeypatch.setattr(choosing, "numba_problem", lambda: "switched off")
    assert counts[0] < counts[1] / 2


@pytest.mark.parametrize("options", FORMS)
def test_the_optimiser_sees_the_same_losses_and_rejects_impossible_points(options):
    y = started("dns")[1]
    fused, plain = (Objective(own.freeze("mean"), as_sample(own, y)) for own in twins(**options))
    assert (fused._loss is not fused._by_system) if not options else fused._by_system.as_piece
    plain._by_system.as_piece = None
    points = fused.point() + np.random.default_rng(0).normal(0, 0.1, (11, fused.size))
    points[3, -6], points[5, 8] = -1e4, np.inf
    (losses, slopes), (expected, expected_slopes) = fused(points), plain(points)
    assert np.isinf(losses).nonzero()[0].tolist() == [3, 5]
    close(losses, expected)
    close(fused.losses(points), expected)
    close(slopes[np.isfinite(losses)], expected_slopes[np.isfinite(losses)])


class Doubled(Positive):
    def transform(self, raw):
        return 2 * raw.exp()


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.constrained.update({"decay": Doubled(0.05)}),
        lambda model: setattr(model.constrained["mean"], "transform", torch.neg),
        lambda model: setattr(model, "shapes", lambda months, decay: torch.eye(6, 3).double()),
        lambda model: model.freeze("transition"),
        lambda model: model.constrained["noise_std"].register_forward_hook(lambda *own: 2 * own[2]),
        lambda model: torch.nn.utils.parametrize.register_parametrization(
            model.constrained["mean"], "raw", torch.nn.Tanh()
        ),
    ],
)
def test_a_changed_model_runs_its_own_code(change):
    y, (fused, plain) = started("dns")[1], twins()
    change(fused), change(plain)
    close(fused.log_prob(y), plain.log_prob(y))


@pytest.mark.parametrize("options", FORMS)
def test_a_method_that_is_replaced_on_a_class_is_run(options, monkeypatch):
    y, (fused, plain) = started("dns")[1], twins(**options)
    before = fused.log_prob(y)
    monkeypatch.setattr(Positive, "transform", Doubled.transform)
    close(fused.log_prob(y), plain.log_prob(y))
    assert not fused.log_prob(y).isclose(before)


@pytest.mark.parametrize("options", FORMS)
def test_both_paths_follow_changed_maturities(options):
    y, (fused, plain) = started("dns")[1], twins(**options)
    fused.maturities, plain.maturities = 1.5 * fused.maturities, 1.5 * plain.maturities
    close(fused.log_prob(y), plain.log_prob(y))


def test_a_step_that_is_a_tensor_gets_its_gradient():
    y, slopes = started("dns")[1], []
    for model in twins(**AFNS):
        model.dt = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
        slopes += torch.autograd.grad(model.log_prob(y), model.dt)
    close(*slopes)


def test_a_fit_runs_a_system_that_cannot_be_traced():
    class Branching(td.DynamicNelsonSiegel):
        def shapes(self, maturities, decay):
            return super().shapes(maturities, decay if decay < 1 else decay.tanh())

    y, model = started("dns")[1], Branching(MONTHS)
    assert Objective(model, as_sample(model, y))._by_system.as_piece is None
    expected = td.fit(td.DynamicNelsonSiegel(MONTHS), y, starts=1).log_likelihood
    assert td.fit(model, y, starts=1).log_likelihood == pytest.approx(expected, abs=1e-5)


def test_a_fit_leaves_a_parameter_that_the_likelihood_ignores():
    model, y, _ = started("dns")
    expected = td.fit(model, y, starts=1).log_likelihood
    model.head = torch.nn.Parameter(torch.ones(2, dtype=torch.float64))
    assert td.fit(model, y, starts=1).log_likelihood == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("options", [*FORMS[1:], SHADOW | PAR])
def test_other_models_compile_with_the_kernel_and_have_second_derivatives(options, monkeypatch):
    y, (fused, plain) = started("dns", dates=8)[1], twins(**options)
    compiled = torch.compile(Likelihood(fused), backend="aot_eager", fullgraph=True)
    with monkeypatch.context() as patch:
        patch.setattr(nonlinear, "passes", None)
        close(gradient(fused, compiled(y)), gradient(plain, plain.log_prob(y)))
    plain.backend = "scan"
    curvatures = []
    for model in (fused, plain):
        slopes = torch.autograd.grad(model.log_prob(y), [*model.parameters()], create_graph=True)
        curvatures.append(gradient(model, sum(own.sum() for own in slopes)))
    close(*curvatures, 1e-6)


@pytest.mark.parametrize("name", ["dns", "ar1"])
def test_compile_and_vmap_keep_the_kernel(name, monkeypatch):
    model, y, _ = started(name, dates=12)
    batch, wrapped = torch.stack([y, y + 1]), Likelihood(model)
    value, means = model.log_prob(batch), model(batch).means
    slopes = gradient(model, value)
    close(
        vmap(grad(model.log_prob))(batch),
        torch.autograd.functional.jacobian(lambda both: model.log_prob(both).sum(), batch),
    )
    monkeypatch.setattr(scan, "_single_dates", None)

    compiled = torch.compile(wrapped, backend="aot_eager", fullgraph=True)
    for work in (compiled, vmap(model.log_prob)):
        first, second = work(batch), work(batch)
        close(first, value)
        close(gradient(model, first), slopes)
        close(gradient(model, second), slopes)
    close(vmap(lambda own: model(own).means, in_dims=2)(batch.permute(1, 2, 0)), means)
    raws = {key: torch.stack([raw, raw]) for key, raw in wrapped.named_parameters()}
    close(vmap(lambda own: functional_call(wrapped, own, (batch,)))(raws), value.expand(2, 2))


def test_one_kernel_serves_every_larger_state_count():
    for states in (7, 8, 13, 14):
        system, y = random_problem(states, states=states, series=3, dates=6, gaps=0.2)
        fields = [field.requires_grad_() for field in (system.transition, system.design)]
        answers = [
            (*torch.autograd.grad(own.log_prob(y), fields), *vars(own.smooth(y)).values())
            for own in (Fixed(system, "fused"), Fixed(system, "reference"))
        ]
        for fused, plain in zip(*answers, strict=True):
            close(fused, plain)
    sizes = {str(signature[0]) for signature in covariances.forward.signatures}
    assert len({size for size in sizes if "Tuple" not in size}) == 1
    assert not any(f"x {states})" in size for size in sizes for states in (7, 8, 13, 14))


@pytest.mark.parametrize("wanted", ["total", "filter"])
@pytest.mark.parametrize("name", ["dns", "ar1"])
def test_the_operators_pass_torchs_checks(name, wanted):
    import torchdns.kalman.fused.operator  # noqa: F401

    model, y, _ = started(name, dates=8)
    y = torch.stack([y, y + 1, y])
    tensors, axes, form = model._fused_form(y) or as_fields(model.system(), y)
    tensors = [own.detach().clone().requires_grad_(place > 1) for place, own in enumerate(tensors)]
    # NaN is unequal to itself, which the checks would take for a change.
    tensors[0] = tensors[0].nan_to_num(4)
    call = list(axes), form, [3]
    torch.library.opcheck(torch.ops.torchdns.filter, (tensors, *call, wanted))
    upstream = [own.detach().cos() for own in torch.ops.torchdns.filter(tensors, *call, wanted)]
    plain, needed = [own.detach() for own in tensors], [own.requires_grad for own in tensors]
    torch.library.opcheck(torch.ops.torchdns.filter_backward, (plain, *call, upstream, needed))


@pytest.mark.parametrize("options", [PAR, SHADOW])
def test_the_nonlinear_operators_pass_torchs_checks(options):
    from torchdns.kalman.nonlinear.operator import arguments_for

    y, (model, _) = started("dns", dates=8, gaps=0)[1], twins(**options)
    system = model._whole_system({})
    call, tensors = arguments_for(system, y)
    plain = [own.detach().clone() for own in tensors]
    torch.library.opcheck(torch.ops.torchdns.settle, (plain, *call))
    path = torch.ops.torchdns.settle(plain, *call)
    upstream = [own.detach().cos() for own in system.bend.expand(path)]
    torch.library.opcheck(torch.ops.torchdns.settle_backward, (plain, *call, path, upstream))


def test_the_quiet_cholesky_has_torchs_derivatives(request):
    torch.set_num_threads(2)
    request.addfinalizer(lambda: torch.set_num_threads(1))
    root = torch.tensor(np.random.default_rng(0).normal(size=(2, 3, 4)), requires_grad=True)
    assert "Quiet" in cholesky(root @ root.mT).grad_fn.name()
    assert torch.autograd.gradcheck(lambda own: cholesky(own @ own.mT), root)
    assert torch.autograd.gradgradcheck(lambda own: cholesky(own @ own.mT), root)


@pytest.mark.skipif(sys.platform != "linux", reason="threads are counted in /proc")
def test_a_gradient_wakes_no_thread_and_imports_no_compiler():
    code = """if True:
    import os, sys, torch
    from tests.examples import PLAIN, started
    problems = [started(name) for name in PLAIN]
    torch.set_num_threads(2)
    before = len(os.listdir("/proc/self/task"))
    for name, (model, y, inputs) in zip(PLAIN, problems):
        model.log_prob(y, **inputs).backward()
        assert len(os.listdir("/proc/self/task")) == before, name
    assert "torch._dynamo" not in sys.modules
    """
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(
        [sys.executable, "-c", code], check=True, env={**os.environ, **threads}, cwd=ROOT
    )


def test_batches_that_use_one_memory_in_turn_keep_their_own_numbers():
    model, y, _ = started("dns", dates=12)
    batches = [torch.stack([y + shift + member for member in range(9)]) for shift in (0, 1, 2)]
    with torch.no_grad():
        first = model.log_prob(batches[0])
    values = [first, *map(model.log_prob, batches[1:])]
    slopes = [gradient(model, value) for value in values[1:]]
    model.backend = "reference"
    for value, batch in zip(values, batches, strict=True):
        close(value, model.log_prob(batch))
    for slope, batch in zip(slopes, batches[1:], strict=True):
        close(slope, gradient(model, model.log_prob(batch)))
