import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdns as td
from tests.examples import Fixed, gradient, started
from tests.oracles import Dense, by_date, close, random_problem
from torchdns.kalman import backends
from torchdns.kernels import runner
from torchdns.kernels.arrays import Problem
from torchdns.kernels.sampler import sample_backward
from torchdns.numerics.threads import kernel_threads, serial_torch


@pytest.fixture
def shares(monkeypatch):
    """Every thread's share of the kernel's work, as it is made."""
    made, forward = [], runner.Share.forward
    monkeypatch.setattr(runner.Share, "forward", lambda self: (made.append(self), forward(self)))
    return made


def test_a_settled_recursion_is_reused_and_shared(shares):
    model, y, _ = started("dns", dates=500, gaps=0)
    model.log_prob(y.expand(20, -1, -1))
    (share,) = shares
    assert share.gains.slot.shape == (1, 500)
    assert share.gains.slot.max() < 60


@pytest.mark.parametrize("batch_shape", [(), (21,)])
def test_threads_give_the_same_result(shares, monkeypatch, batch_shape):
    model, y, _ = started("dns", gaps=0, batch_shape=batch_shape)
    y = y + torch.linspace(0, 1, 21)[:, None, None]
    alone = model.log_prob(y), gradient(model, model(y).means.square().sum() + model.log_prob(y))
    shares.clear()
    monkeypatch.setattr(runner, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    close(model.log_prob(y), alone[0], 1e-13)
    assert len(shares) == 2
    close(gradient(model, model(y).means.square().sum() + model.log_prob(y)), alone[1], 1e-11)


@given(st.integers(0, 999), st.integers(1, 19), st.sampled_from([1, 3, 4]), st.floats(0, 0.4))
def test_lanes_give_what_each_member_gives_alone(seed, members, states, gaps):
    rng = np.random.default_rng(seed)
    system, y = random_problem(seed, states=states, series=4, dates=7)
    varying = [name for name in Problem._fields[1:-2] if rng.random() < 0.5]
    fields = {}
    for name, field in system.tensors().items():
        leading = (members if rng.random() < 0.5 else 1, *[7] * (name in varying))
        sizes = rng.uniform(0.7, 1, (*leading, *[1] * field.ndim))
        fields[name] = (torch.tensor(sizes) * field).requires_grad_()
    y = y.masked_fill(torch.tensor(rng.random((members, 7, 4)) < gaps), np.nan).requires_grad_()
    weights, answers = torch.tensor(rng.normal(size=(members, 7))), []
    for backend in ("fused", "reference"):
        out = Fixed(td.StateSpace(**fields, time_varying=varying), backend)(y)
        parts = (
            out.log_likelihoods + out.means.sum(-1).sin() + out.covariances.square().sum((-2, -1))
        )
        answers.append(
            [parts, *torch.autograd.grad((weights * parts).sum(), [y, *fields.values()])]
        )
    for found, expected in zip(*answers, strict=True):
        close(found, expected)


def test_the_kernel_takes_arrays_of_any_layout_and_dtype():
    system, y = random_problem(0, states=3, series=4, dates=7)
    fields = [getattr(system, name)[None, None] for name in Problem._fields[1:]]
    arrays = [own.float().numpy() for own in (y[None], *fields)]
    plain = runner.FilterRun(Problem(*[own.astype(float) for own in arrays]), 1, 1)
    odd = runner.FilterRun(Problem(*map(np.asfortranarray, arrays)), 1, 1)
    assert np.isfinite(plain.totals()) and odd.totals() == plain.totals()


def test_serial_torch_keeps_the_users_threads_for_the_kernel():
    torch.set_num_threads(2)
    try:
        with serial_torch(), serial_torch():
            assert (torch.get_num_threads(), kernel_threads()) == (1, 2)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


def test_auto_picks_the_scan_where_the_kernel_cannot_run(monkeypatch):
    cpu = torch.zeros(1)
    assert backends.choose_backend("auto", cpu) == "fused"
    assert backends.choose_backend("auto", cpu.to("meta")) == "scan"
    monkeypatch.setattr(backends, "numba_problem", lambda: "not installed")
    assert backends.choose_backend("auto", cpu) == "scan"
    with pytest.raises(td.InputError, match="needs Numba"):
        backends.choose_backend("fused", cpu)


def test_second_derivatives_pass_through_the_kernel():
    system, y = random_problem(0, states=2, series=3, dates=4, gaps=0.2, exact=1)

    def outputs(A, Q):
        # One field computed from another must not be counted twice.
        model = Fixed(system.replace(transition=A, shock_cov=Q, initial_cov=Q + A @ A.mT), "fused")
        return model.log_prob(y), model(y).means

    fields = [system.transition.requires_grad_(), system.shock_cov.requires_grad_()]
    assert torch.autograd.gradgradcheck(outputs, fields)
    plain, traced = (
        torch.autograd.grad(outputs(*fields)[0], fields, create_graph=graph)
        for graph in (False, True)
    )
    close(torch.stack(traced), torch.stack(plain))


@pytest.mark.parametrize("exact", [0, 2])
def test_the_sampling_kernel_has_the_exact_posterior(exact):
    system, y = random_problem(1, dates=5, gaps=0.2, exact=exact)
    out, count = Fixed(system)(y), 5 * 3
    # A path is affine in its normals, so unit vectors reveal its mean and a root of its covariance.
    paths = np.vstack([np.zeros(count), np.eye(count)]).reshape(-1, 5, 3)
    parts = system.transition, system.state_intercept, system.shock_cov, out.means, out.covariances
    sample_backward(
        (0,) * 3, (0,) * 6, *(np.array([part.numpy()] * len(paths)) for part in parts), paths
    )
    _, mean, cov = Dense(by_date(system, 5), y).given(5)
    root = (paths[1:] - paths[0]).reshape(count, count)
    close(paths[0].ravel(), mean[:count])
    close(root.T @ root, cov[:count, :count])


def test_an_install_that_cannot_be_written_to_caches_in_the_users_folder(tmp_path):
    package = tmp_path / "site" / "torchdns"
    shutil.copytree(Path(td.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the folder's place stops even root, whom permissions do not.
    (package / "kernels" / "__pycache__").touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    code = "import torch, torchdns as td; td.Vasicek([12]).log_prob(torch.ones(3, 1))"
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path / "cache")}
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code],
        cwd=package.parent,
        env=environment,
        check=True,
    )
    assert list((tmp_path / "cache").rglob("covariances.forward*.nbc"))
