"""A book's risk in words, for the summary and the page."""

import math
import textwrap
from typing import Any

import pandas as pd

from torchdns.curves.bonds import DAYS_A_MONTH
from torchdns.curves.smith_wilson import SmithWilson
from torchdns.data import BondPanel, YieldPanel
from torchdns.data.calendar import ADJECTIVES, infer_frequency
from torchdns.errors import counted
from torchdns.risk.standards import Standard, standard_of, standard_with

_WIDTH = 100
# Dates that miss a whole number of months by no more days than these are named in months.
_NEARLY = 4


def period(past: pd.DatetimeIndex, future: pd.DatetimeIndex) -> str:
    """The time that the future dates span, such as "10 trading days" or "1 year"."""
    count, frequency = len(future), infer_frequency(past)
    days = (future[-1] - past[-1]).days
    months = round(days / DAYS_A_MONTH)
    if frequency in ("month", "quarter", "year"):
        months = count * {"month": 1, "quarter": 3, "year": 12}[frequency]
    elif frequency == "week":
        return counted(count // 52, "year") if count % 52 == 0 else counted(count, "week")
    elif months == 0 or abs(days - months * DAYS_A_MONTH) > _NEARLY:
        is_trading = frequency == "day" and (past.dayofweek < 5).all()
        return counted(count, "trading day") if is_trading else counted(days, "day")
    return counted(months // 12, "year") if months % 12 == 0 else counted(months, "month")


def source(
    standard: Standard,
    model: Any,
    data: YieldPanel | BondPanel | None,
    last: float,
    converged: bool,
) -> str:
    """What a standard's shifts were computed from."""
    fitted = type(model).__name__
    if data is not None:
        dates = f"{len(data):,} {ADJECTIVES[data.frequency]} dates from {data.dates[0]:%Y-%m-%d}"
        series = " ".join(data.labels) if isinstance(data, YieldPanel) else "bonds"
        fitted += f" on {dates} ({series})"
    fitted += "" if standard.prescribes(model) else ", which is not the standard's model"
    fitted += "" if converged else ", NOT converged"
    return f"{fitted}, with a last term of {last / 12:.3g} years"


def value_at_risk(risk: Any) -> str:
    return f"{risk.money(risk.value_at_risk)} at {_tail(risk)}"


def facts(risk: Any) -> dict[str, str]:
    money, sides = risk.money, risk.sides
    lines = {"Curve": f"{risk.curve.date:%Y-%m-%d}; {risk.basis}"}
    for name, side in sides.iterrows():
        worth = f"{money(side['value'])}, or {money(side['amount'])} undiscounted"
        duration = (
            "" if math.isnan(side["duration"]) else f"; duration {side['duration']:z.2f} years"
        )
        lines[name.title()] = worth + duration if side["amount"] or side["value"] else "none"
    lines["Value"] = money(risk.value)
    if sides["value"].all():
        lines["Funding ratio"] = f"{risk.funding_ratio:.1%}"
        if sides["basis_point_value"]["liabilities"]:
            lines["Hedge ratio"] = f"{risk.hedge_ratio:z.1%} of the liabilities' basis point"
    lines["Duration"] = f"{risk.duration:z.2f} years; convexity {risk.convexity:z.1f}"
    if math.isnan(risk.duration):
        lines["Duration"] = "none, as the book is worth nothing"
    lines |= {
        "A basis point": f"{money(risk.basis_point_value, 2)} lost if all yields rise",
        "Value at risk": value_at_risk(risk),
        "Expected shortfall": money(risk.expected_shortfall),
        "Paths": f"{len(risk.losses):,}",
    }
    if extension := risk.curve.extension:
        annual = 100 * math.expm1(extension.ultimate / 100)
        lines["Ultimate rate"] = f"{extension.ultimate:.4g}%, or {annual:.2f}% compounded annually"
        lines["Extrapolation"] = f"Smith-Wilson, {_onset(extension)}"
    if risk.liability_curve is not None:
        lines["Extrapolation"] += f"; liabilities {_onset(risk.liability_curve.extension)}"
    return lines


def scenario_losses(risk: Any, scenarios: pd.DataFrame) -> "pd.Series[float]":
    """The book's loss under each; and last, if they are a standard's, the charge."""
    losses: pd.Series[float] = risk.losses_under(scenarios)
    if standard := complete_standard(scenarios):
        losses["combined"] = standard.charge(losses)
    return losses


def complete_standard(scenarios: pd.DataFrame) -> Standard | None:
    standard = standard_of(scenarios)
    return standard if standard is standard_with(scenarios.columns) else None


def about_scenarios(risk: Any, scenarios: pd.DataFrame) -> list[str]:
    """Paragraphs on a standard's charge, and on why it is not the value at risk."""
    if (standard := complete_standard(scenarios)) is None:
        return []
    ultimate = "No ultimate rate was given, so they lack the standard's move of it."
    if extension := risk.curve.extension:
        move = 100 * standard.ultimate_move("level up", extension.ultimate)
        ultimate = f"The level scenarios also move the ultimate rate, by {move:.3g} bp."
        liquid = float((risk.liability_curve or risk.curve).extension.maturities[-1])
        if abs(liquid - scenarios.attrs.get("last", liquid)) > 12:
            ultimate += (
                f" The liabilities are extrapolated from {liquid / 12:.3g} years, where the "
                "standard would start at its last term; last_liquid sets that."
            )
    source = scenarios.attrs.get("source")
    return [
        f"The {standard.title} charges the combined figure. "
        + (f"The shifts are from {source}. " if source else "")
        + f"{ultimate} The shifts have not been checked against a supervisor's table, and do not "
        "replace one.",
        f"The charge and the value at risk need not agree. The charge is at 99.5% over 1 year, "
        "from normal shocks with one volatility for the whole sample. The value at risk is at "
        f"{_tail(risk)}, from the paths of your model, which leave the ultimate rate alone. The "
        "adaptive model's paths have heavy tails and the volatility of recent months, so over the "
        "same year they can lose several times the charge, above all after turbulence.",
    ]


def summary(risk: Any) -> str:
    lines = [_wrapped(f"{label:<20}{fact}", 20) for label, fact in facts(risk).items()]
    if book_notes := risk.cash_flows.notes:
        lines += ["", "What was used of the book", *(_wrapped(note, 2) for note in book_notes)]
    for title, rates in (("maturity", risk.key_rates), ("factor", risk.factor_rates)):
        if len(rates):
            lines += ["", f"Loss for a basis point's rise, by {title}", *_rows(risk, rates, 2)]
    if (scenarios := risk.scenarios) is not None:
        heading = f"Loss under the scenarios of the {scenarios.attrs['standard'].upper()}"
        lines += ["", heading, *_rows(risk, scenario_losses(risk, scenarios), 0)]
        for paragraph in about_scenarios(risk, scenarios):
            lines += ["", _wrapped(paragraph, 0)]
    if risk.notes:
        lines += ["", *(_wrapped(f"Note: {note}.", 2) for note in risk.notes)]
    return "\n".join(lines)


def _tail(risk: Any) -> str:
    return f"{100 * risk.level:g}% over {risk.period or counted(risk.horizon, 'date')}"


def _onset(extension: SmithWilson) -> str:
    years = float(extension.maturities[-1]) / 12
    return f"from {years:.3g} years at a speed of {12 * extension.speed:.3f} a year"


def _rows(risk: Any, amounts: "pd.Series[float]", finer: int) -> list[str]:
    return [f"{name:<18}{risk.money(amount, finer):>16}" for name, amount in amounts.items()]


def _wrapped(line: str, indent: int) -> str:
    return textwrap.fill(
        line, _WIDTH, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )
