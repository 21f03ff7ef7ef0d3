"""While a CUDA graph is captured, nothing may be copied to the host."""

import pytest
import torch

import torchdns as td
from tests.examples import ALL, gradient, started
from tests.kalman.test_devices import Remote, remote
from tests.oracles import close


@pytest.fixture
def capturing(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)


@pytest.mark.parametrize("name", ALL)
def test_auto_stays_on_the_device(capturing, name):
    model, y, inputs = started(name, dates=20)
    slopes = gradient(model, model.log_prob(y, **inputs))
    Remote.looks.clear()
    found = gradient(remote(model), model.log_prob(remote(y), **remote(inputs)))
    assert Remote.looks == []
    close(found, slopes)


def test_the_cpu_kernel_is_refused(capturing):
    model, y, _ = started("dns", dates=20, backend="fused")
    with pytest.raises(td.InputError, match="CUDA graph"):
        remote(model).log_prob(remote(y))
