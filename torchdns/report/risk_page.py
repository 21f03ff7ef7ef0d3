"""The page of a book's risk."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from torchdns.estimation import Risk
from torchdns.files import StrPath
from torchdns.report.html import write_page
from torchdns.report.risk_figures import plot_cash_flows, plot_gains, plot_key_rates, plot_scenarios
from torchdns.risk import text

_MOST_NAMES = 40


def write_risk_report(
    risk: Risk,
    path: StrPath,
    scenarios: pd.DataFrame | None = None,
    title: str = "A book's risk",
    facts: Mapping[str, str] | None = None,
) -> Path:
    """Write a book's cash flows, key rates, gains and losses, and any scenarios, as one file.

    Args:
        risk: From a result's `risk`.
        path: The HTML file.
        scenarios: Shifts of the curve, such as `stress_scenarios` gives; by default the risk's.
        title: The heading.
        facts: Further lines for the top of the page, by label.
    """
    by_name = (
        risk.to_frame()
        .groupby("name", sort=False)
        .agg(
            count=("amount", "size"),
            months=("months", "max"),
            amount=("amount", "sum"),
            value=("value", "sum"),
        )
    )
    largest = by_name.sort_values("value", key=abs, ascending=False)[:_MOST_NAMES]
    largest = largest.assign(
        years=largest["months"] / 12,
        **{own: largest[own].map(risk.money) for own in ("amount", "value")},
    )
    figures = {
        "flows": plot_cash_flows(risk),
        "rates": plot_key_rates(risk),
        "gains": plot_gains(risk),
    }
    scenarios = risk.scenarios if scenarios is None else scenarios
    losses, about = pd.Series(dtype=float), []
    if scenarios is not None:
        figures["scenarios"] = plot_scenarios(risk, scenarios)
        losses, about = text.scenario_losses(risk, scenarios), text.about_scenarios(risk, scenarios)
    rates = {"maturity": risk.key_rates, "factor": risk.factor_rates}
    return write_page(
        "risk.html",
        path,
        figures,
        title=title,
        risk=risk,
        facts={**risk.facts(), **(facts or {})},
        names=largest,
        other_names=len(by_name) - len(largest),
        rates={
            name: own.map(lambda one: risk.money(one, 2)).to_frame("loss")
            for name, own in rates.items()
            if len(own)
        },
        losses=losses.map(risk.money).to_frame("loss"),
        about_scenarios=about,
    )
