"""The nonlinear rows of docs/validation.md, on real yields."""

import pandas as pd
import pytest
import torch

import torchdns as td
from tests.oracles import printed
from tests.test_package import ROOT, python_blocks

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")


def test_us_yields_as_par_yields(us):
    result = td.fit(td.DynamicNelsonSiegel(us.maturities, quotes="par"), us)
    assert result.converged
    printed([result.log_likelihood, result.model.decay.item()], "2335.627 0.0414")


def test_the_search_by_way_of_the_linear_model_finds_a_higher_peak(shared):
    panel = td.read_yields(shared / "panels/brazil.csv")
    model = td.DynamicNelsonSiegel(panel.maturities, quotes="par")
    searched, few = (td.fit(model, panel, starts=starts) for starts in (None, 3))
    assert searched.converged
    assert searched.log_likelihood > few.log_likelihood + 1


def test_us_yields_with_and_without_a_bound(shared):
    panel = td.read_yields(shared / "us_monthly_1985_2023.csv")
    free = td.fit(td.ArbitrageFreeNelsonSiegel(panel.maturities), panel)
    bounded = td.fit(td.ShadowRateNelsonSiegel(panel.maturities), panel)
    assert free.converged and bounded.converged
    figures = free.log_likelihood, bounded.log_likelihood, bounded.model.decay.item()
    printed(figures, "2926.916 3188.144 0.0499")


def test_the_manuals_model_is_wu_and_xias(shared):
    names = {"td": td}
    exec(python_blocks(ROOT / "docs" / "quotes.md")[-1], names)
    model, forwards = names["WuXia"](), td.read_yields(shared / "fed/wu_xia_forwards.csv")
    published = pd.read_csv(shared / "fed/wu_xia_shadow_rate.csv")["shadow_rate"]
    with torch.no_grad():
        plain = model(forwards.yields)
        errors = (model.delta + plain.means[:, :2].sum(-1)).numpy() - published[: len(forwards)]
        model.iterated = True
        figures = (
            plain.log_likelihood,
            model.log_prob(forwards.yields),
            100 * (errors**2).mean() ** 0.5,
        )
    printed([float(figure) for figure in figures], "853.5587 858.8422 1.2")
