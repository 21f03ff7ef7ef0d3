"""Layers are called as modules, so torch's tools for modules reach them."""

import copy

import pytest
import torch
from torch.nn.utils import parametrize, prune

import torchdns as td
from tests.examples import MONTHS, PLAIN, jiggle, started
from tests.oracles import close


@pytest.mark.parametrize("name", [*PLAIN, "adaptive"])
def test_a_forward_hook_on_any_layer_changes_its_value(name):
    make = PLAIN.get(name, lambda: td.AdaptiveNelsonSiegel(MONTHS))
    model, y = jiggle(make()), started("dns", dates=20)[1]
    for layer in model.constrained:
        if name == "random-walk" and layer == "transition":
            continue  # Its first root must stay 1.
        hooked, assigned = copy.deepcopy(model), copy.deepcopy(model)
        hooked.constrained[layer].register_forward_hook(lambda module, inputs, value: 0.9 * value)
        setattr(assigned, layer, 0.9 * getattr(model, layer))
        close(hooked.log_prob(y), assigned.log_prob(y), 1e-7)
        assert not hooked.log_prob(y).isclose(model.log_prob(y), 1e-12), layer


@pytest.mark.parametrize("layer", ["decay", "transition", "shock_cov", "noise_std"])
@pytest.mark.parametrize("how", ["pruned", "parametrized"])
def test_a_pruned_or_parametrized_layer_trains_and_refuses_assignment(layer, how):
    model, y, _ = started("dns", dates=30)
    own = model.constrained[layer]
    if how == "pruned":
        prune.custom_from_mask(own, "raw", torch.eye(3) if layer == "transition" else own.raw != 0)
    else:
        parametrize.register_parametrization(own, "raw", torch.nn.LeakyReLU(0.99))
    optimizer, first = torch.optim.Adam(model.parameters(), 1e-3), model.log_prob(y).item()
    for _ in range(3):
        optimizer.zero_grad()
        (-model.log_prob(y)).backward()
        optimizer.step()
    assert (trained := model.log_prob(y).item()) > first
    with pytest.raises(td.InputError, match="cannot assign .*: .* pruned or parametrized"):
        td.fit(model, y)
    with pytest.warns(td.FitWarning):
        result = td.fit(model, y, starts=1, warm_start=True, max_iterations=3)
    assert result.log_likelihood > trained


@pytest.mark.parametrize("name", PLAIN)
def test_torchs_recipe_for_ensembles(name):
    first, y, _ = started(name, dates=10)
    members = [first, jiggle(copy.deepcopy(first), seed=1)]
    template = copy.deepcopy(first).to("meta")

    def call(*state):
        return torch.func.functional_call(template, state, (y,)).log_likelihood

    found = torch.vmap(call)(*torch.func.stack_module_state(members))
    close(found, torch.stack([own.log_prob(y) for own in members]))
