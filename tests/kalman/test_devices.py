"""What happens off the CPU, as far as a machine without a GPU can show it."""

from dataclasses import fields

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdns as td
from tests.examples import ALL, MONTHS, Fixed, gradient, started
from tests.kalman.test_torch import NEW_COMPILER
from tests.oracles import close
from torchdns.kalman import backends
from torchdns.numerics.linalg import matrix_exp
from torchdns.numerics.random import Normals


class Remote(torch.Tensor):
    """A CPU tensor that says it is on a GPU, as do results from it, and notes each look at it."""

    is_cpu, is_cuda = False, True
    looks = []  # noqa: RUF012

    def __format__(self, spec):
        return format(self.item(), spec)

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        if name in ("cpu", "numpy", "item", "tolist", "__bool__", "__float__", "linalg_matrix_exp"):
            cls.looks.append(name)
        if name == "cpu":
            return args[0].as_subclass(torch.Tensor)
        return super().__torch_function__(func, types, args, kwargs)


def remote(value):
    if isinstance(value, dict):
        return {name: remote(rows) for name, rows in value.items()}
    if torch.is_tensor(value):
        return value.as_subclass(Remote)
    for layer in value.modules():
        for name, raw in layer.named_parameters(recurse=False):
            layer._parameters[name] = torch.nn.Parameter(remote(raw.detach()), raw.requires_grad)
        layer._buffers.update(remote(layer._buffers))
    return value


READERS = {"neural": td.NeuralNelsonSiegel, "adaptive": td.AdaptiveNelsonSiegel}


def scanning(name):
    model, y, inputs = started("dns" if name in READERS else name, dates=20, backend="scan")
    return READERS[name](MONTHS, backend="scan") if name in READERS else model, y, inputs


@pytest.mark.parametrize("name", [*ALL, *READERS])
def test_the_scan_agrees_with_the_cpu_and_looks_at_no_value(name):
    model, y, inputs = scanning(name)
    expected = model.log_prob(y, **inputs)
    slopes = gradient(model, expected)
    Remote.looks.clear()
    value = remote(model).log_prob(remote(y), **remote(inputs))
    found = gradient(model, value)
    model.smooth(remote(y), **remote(inputs))
    assert Remote.looks == []
    close(value, expected)
    close(found, slopes)


@pytest.mark.parametrize(
    ("limit", "through_the_cpu"), [(20 * 6 * 9, True), (20 * 6 * 9 - 1, False)]
)
def test_auto_takes_a_small_problem_through_the_kernel(monkeypatch, limit, through_the_cpu):
    model, y, _ = started("dns", dates=20)
    slopes = gradient(model, model.log_prob(y))
    monkeypatch.setattr(backends, "_MOST_KERNEL_WORK", limit)
    Remote.looks.clear()
    close(gradient(remote(model), model.log_prob(remote(y))), slopes)
    assert ("cpu" in Remote.looks) == through_the_cpu


@pytest.mark.parametrize(
    ("name", "bad", "message"),
    [
        ("observations", np.inf, "infinite value"),
        ("shock_scale", np.nan, "cannot have gaps"),
        ("decay", -1.0, "must be positive"),
    ],
)
def test_bad_values_are_refused_or_under_the_scan_give_nan(name, bad, message):
    model, y, _ = started("dns", dates=20)
    call = {"observations": y, "shock_scale": torch.ones(20, 1), "decay": torch.full((20, 1), 0.06)}
    call[name][2, 0] = bad
    with pytest.raises(td.InputError, match=message):
        remote(model).log_prob(**remote(call))
    model.backend = "scan"
    with pytest.raises(td.InputError, match=message):
        model.log_prob(**call)
    assert model.log_prob(**remote(call)).isnan()


def test_bad_maturities_and_roots_are_refused():
    with pytest.raises(td.InputError, match="not negative"):
        remote(td.DynamicNelsonSiegel(MONTHS)).yields(torch.ones(3), [-12])
    one = remote(torch.ones(1, 1))
    with pytest.raises(td.InputError, match="no stationary"):
        Fixed(td.StateSpace(transition=2 * one, shock_cov=one, design=one))


@pytest.mark.parametrize("size", [1e-9, 0.1, 20])
def test_the_exponential_without_the_host(size):
    matrices = size * np.random.default_rng(0).normal(size=(3, 6, 6))
    for own, matrix in zip(matrix_exp(remote(torch.tensor(matrices))), matrices, strict=True):
        close(own, scipy.linalg.expm(matrix), 1e-12)


def test_a_state_and_outputs_move():
    model, y = td.NeuralNelsonSiegel(MONTHS), started("dns", dates=8)[1]
    output = model(y[:-1])
    moved = output.to("meta")
    assert all(getattr(moved, own.name).is_meta for own in fields(moved) if own.name != "state")
    assert all(own.is_meta for own in (moved.state.memory, *moved.state.inputs.values()))
    assert not output.state.mean.is_meta
    assert model.float()(y[-1:], state=output.state).means.dtype == torch.float32
    assert model.to("meta")(y[-1:], state=output.state).means.is_meta


def test_a_generator_of_another_device_seeds_the_draws(monkeypatch):
    class Elsewhere(torch.Generator):
        device = torch.device("meta")

    real, like = torch.randint, torch.empty(0)
    monkeypatch.setattr(torch, "randint", lambda *args, device=None, **more: real(*args, **more))
    generator = Elsewhere().manual_seed(1)
    seed = int(real(2**62, (), generator=torch.Generator().manual_seed(1)))
    assert torch.equal(Normals(generator, like).draw(3), Normals(seed, like).draw(3))


class Products(TorchDispatchMode):
    """Notes the dtypes of matrix products. TF32 would touch those in float32, and no others."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__.rstrip("_").endswith("mm"):
            self.dtypes.add(args[0].dtype)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", [*ALL, "adaptive"])
def test_tf32_meets_no_product_of_the_filter_or_its_gradient(name):
    model, y, inputs = scanning(name)

    def everything():
        value = model.log_prob(y, **inputs) + model.smooth(y, **inputs).means.sum()
        paths = model.simulate(y[:-2], 2, 3, seed=0, **inputs).yields
        posterior = model.sample_posterior(y, 2, seed=0, **inputs)
        return value, gradient(model, value + paths.sum()), paths, posterior

    exact = everything()
    model.float()
    torch.set_float32_matmul_precision("high")
    try:
        with Products() as products:
            found = everything()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert products.dtypes == {torch.float64}
    assert {own.dtype for own in found} == {torch.float32}
    # Float32 itself blurs the gradients of a diffuse start, and the draws of like factors.
    for own, expected in zip(found, exact if name == "dns" else exact[:1], strict=False):
        close(own, expected, 5e-3)


@NEW_COMPILER
def test_tf32_does_not_break_a_compiled_graph():
    model, y, _ = started("dns", dates=20)
    torch.set_float32_matmul_precision("high")
    try:
        found = torch.compile(model.float().log_prob, backend="eager", fullgraph=True)(y[:4])
    finally:
        torch.set_float32_matmul_precision("highest")
    close(found, model.log_prob(y[:4]), 1e-4)


def test_the_gru_keeps_within_cudnns_limits(monkeypatch):
    model, y = td.NeuralNelsonSiegel(MONTHS).eval(), started("dns", dates=20)[1]
    torch.nn.init.constant_(model.head.weight, 0.1)
    whole, calls = model.log_prob(y), []
    model.network.register_forward_pre_hook(
        lambda gru, x: calls.append((gru.training, x[0].shape[1]))
    )
    monkeypatch.setattr("torchdns.models.neural._MOST_DATES", 12)
    close(model.log_prob(y), whole)
    assert calls == [(True, 12), (True, 8)]


@pytest.mark.parametrize(
    "name",
    ["torch.autograd.forward_ad._current_level", "torch._C._functorch.is_legacy_batchedtensor"],
)
def test_a_private_name_that_torch_drops_costs_only_speed(monkeypatch, name):
    model, y, _ = started("dns", dates=20)
    expected = gradient(model, model.log_prob(y))
    monkeypatch.delattr(name)
    with pytest.warns(RuntimeWarning, match="lacks a name"):
        close(gradient(model, model.log_prob(y)), expected)
