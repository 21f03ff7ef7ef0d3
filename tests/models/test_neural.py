import numpy as np
import pytest
import torch

import torchdns as td
from tests.examples import MONTHS, gradient, jiggle, panel_for
from tests.oracles import BACKENDS, close


@pytest.fixture
def y():
    yields = panel_for("dns", 30).yields
    yields[11] = np.nan
    return yields


@pytest.fixture
def model(y):
    model = td.NeuralNelsonSiegel(MONTHS, hidden_size=4)
    model.initialize(y)
    return jiggle(model, 0.1)


def test_it_starts_exactly_at_the_plain_model(y):
    neural, plain = td.NeuralNelsonSiegel(MONTHS), td.DynamicNelsonSiegel(MONTHS)
    neural.initialize(y)
    plain.initialize(y)
    close(neural.log_prob(y), plain.log_prob(y), 1e-12)


def test_it_sees_only_the_past(model, y):
    changed = y.clone()
    changed[20:] += 1
    before, after = model(y), model(changed)
    assert torch.equal(before.predictions[:21], after.predictions[:21])
    assert torch.equal(before.predicted_covariances[:21], after.predicted_covariances[:21])
    assert not torch.equal(before.predicted_covariances[21], after.predicted_covariances[21])


def test_back_ends_batches_and_pieces_agree(model, y):
    whole, slopes = model.log_prob(y), gradient(model, model.log_prob(y))
    assert (slopes != 0).all()
    for model.backend in BACKENDS:
        first = model(y[:12])
        pieces = first.log_likelihood + model.log_prob(y[12:], state=first.state)
        close(pieces, whole)
        close(gradient(model, pieces), slopes, 1e-7)
    close(model.log_prob(torch.stack([y + 1, y]))[1], whole)
    close(model.forecast(y[:20], 3).mean[0], model(y).predictions[20])


def test_its_law_feeds_drawn_rows_back(model):
    panels = model.distribution(3).rsample((4000,), seed=0)
    out = model(panels)
    design = model.system().design
    variances = (design @ out.predicted_covariances * design).sum(-1)
    scales = model.derive_inputs(panels, {}, None)[0]["noise_scale"]
    z = (panels - out.predictions) / (variances + (scales * model.noise_std) ** 2).sqrt()
    assert z.mean(0).abs().max() < 0.07
    assert (z.std(0) - 1).abs().max() < 0.05


def test_maximum_likelihood_refuses_the_network(small_panel):
    with pytest.raises(td.InputError, match="train it with Lightning"):
        td.fit(td.NeuralNelsonSiegel(MONTHS), small_panel)
