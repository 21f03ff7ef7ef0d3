"""The models as citizens of torch."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch.func import functional_call, grad, hessian, jacfwd, vmap
from torch.utils._python_dispatch import TorchDispatchMode

import torchdns as td
from tests.examples import ALL, MONTHS, gradient, jiggle, started
from tests.oracles import BACKENDS, close

NEW_COMPILER = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="the compiler of torch 2.7 fails on this"
)
DEVICES = [
    "meta",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]


@pytest.mark.parametrize("backend", BACKENDS)
def test_float32_stays_close_and_symmetric(backend):
    model, y, _ = started("dns", dates=600, backend=backend)
    model.noise_std = [0.1, 1e-3, 0.05, 0, 0.1, 0.2]
    exact = model.log_prob(y)
    out = model.to(torch.float32)(y)
    assert out.means.dtype == gradient(model, out.log_likelihood).dtype == torch.float32
    close(out.log_likelihood, exact, 2e-4)
    close(model.log_prob(y), exact, 2e-4)
    assert torch.equal(out.covariances, out.covariances.mT)
    assert model.sample_posterior(y, 5, seed=0).isfinite().all()
    assert model.simulate(y, 3, 5, seed=0).yields.isfinite().all()


@pytest.mark.parametrize("name", ALL)
def test_copies_are_equal_and_independent(name):
    model, y, inputs = started(name)
    expected = model.log_prob(y, **inputs)
    file = io.BytesIO()
    torch.save({"state": model.state_dict(), "arguments": model.hyperparameters}, file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    rebuilt = type(model)(**saved["arguments"])
    rebuilt.load_state_dict(saved["state"])
    twins = [rebuilt, copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    jiggle(model, seed=1)
    for twin in twins:
        assert twin.log_prob(y, **inputs) == expected


class Likelihood(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, y):
        return self.model.log_prob(y)


def test_function_transforms():
    model, y, _ = started("dns", dates=20)
    wrapped = Likelihood(model)
    parameters = {name: raw.detach() for name, raw in wrapped.named_parameters()}

    def value(parameters, y):
        return functional_call(wrapped, parameters, (y,))

    def in_decay(raw):
        return value({"model.constrained.decay.raw": raw}, y)

    slopes = torch.cat([part.flatten() for part in grad(value)(parameters, y).values()])
    close(slopes, gradient(model, model.log_prob(y)))
    batch = torch.stack([y, y + 1])
    close(vmap(value, (None, 0))(parameters, batch), model.log_prob(batch))
    close(vmap(model)(batch).means, model(batch).means)
    raw = parameters["model.constrained.decay.raw"]
    close(jacfwd(in_decay)(raw), grad(in_decay)(raw))
    close(hessian(in_decay)(raw), torch.autograd.functional.hessian(in_decay, raw))
    close(
        hessian(in_decay)(raw),
        (grad(in_decay)(raw + 1e-6) - grad(in_decay)(raw - 1e-6)) / 2e-6,
        1e-6,
    )
    vectorised = torch.autograd.functional.jacobian(model.log_prob, batch, vectorize=True)
    close(vectorised, torch.autograd.functional.jacobian(model.log_prob, batch))


@pytest.mark.parametrize("backend", ["scan", "fused"])
def test_compile(backend):
    model, y, _ = started("dns", dates=12, backend=backend)
    compiled = torch.compile(Likelihood(model), backend="aot_eager", fullgraph=True)
    close(compiled(y), model.log_prob(y))
    close(gradient(model, compiled(y)), gradient(model, model.log_prob(y)))


@pytest.mark.parametrize("backend", BACKENDS)
def test_autocast_is_off_inside_the_filter(backend):
    model, y, _ = started("dns", backend=backend)
    model.float()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = model.log_prob(y), model(y).means, model.smooth(y).means, model.forecast(y, 2).std
    outside = model.log_prob(y), model(y).means, model.smooth(y).means, model.forecast(y, 2).std
    assert all(map(torch.equal, inside, outside))


def test_inference_mode_filters_fits_and_gives_standard_errors(small_panel):
    expected = td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel, starts=1)
    with torch.inference_mode():
        result = td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel[:], starts=1)
        close(result.model.log_prob(small_panel.yields), expected.log_likelihood)
        close(result.parameters["std_error"], expected.parameters["std_error"])
        close(result.model.forwards([4.0, -1, 1]), expected.model.forwards([4.0, -1, 1]))


class Likelihoods(torch.utils.data.Dataset):
    def __init__(self, model, batch):
        self.model, self.batch = model, batch

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.model.log_prob(self.batch + index).detach()


def test_loader_workers_forked_after_the_kernels_threads_ran(monkeypatch):
    model, y, _ = started("dns")
    monkeypatch.setattr("torchdns.kernels.runner._WORK_PER_THREAD", 1)
    monkeypatch.setattr("torchdns.kalman.fused.passes.kernel_threads", lambda: 2)
    data = Likelihoods(model, y.expand(4, -1, -1))
    expected = torch.stack([data[0], data[1]])
    loader = torch.utils.data.DataLoader(data, batch_size=None, num_workers=2, timeout=120)
    close(torch.stack(list(loader)), expected)


def test_no_global_state_changes(small_panel):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    td.NeuralNelsonSiegel(MONTHS)
    result = td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel, starts=3)
    assert result.model.decay.dtype == torch.float64
    assert (torch.get_default_dtype(), torch.get_num_threads()) == (torch.float32, 1)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()  # noqa: NPY002


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.count, self.devices = 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        self.count += 1
        if torch.is_tensor(output) and output.ndim:
            self.devices.add(output.device.type)
        return output


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", ALL)
def test_a_step_makes_no_tensor_elsewhere_and_reads_no_value(name, device):
    model, y, inputs = started(name, dates=12)
    expected = model.log_prob(y, **inputs)
    model, y = model.to(device), y.to(device)
    inputs = {key: rows.to(device) for key, rows in inputs.items()}
    # A meta tensor has no values, so any wait for the host raises.
    with Operations() as operations:
        value = model.log_prob(y, **inputs)
        (value + model(y, **inputs).means.sum() + model.smooth(y, **inputs).means.sum()).backward()
    assert operations.devices == {device}
    if device == "cuda":
        close(value, expected)


def test_the_scan_has_no_loop_over_time():
    model, counts = td.DynamicNelsonSiegel(MONTHS).to("meta"), []
    for dates in (64, 4096):
        with Operations() as operations:
            model.smooth(torch.empty(dates, 6, device="meta"))
        counts.append(operations.count)
    assert counts[1] < 2 * counts[0]
