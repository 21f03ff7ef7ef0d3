"""A result as text."""

import textwrap

import pandas as pd
import torch

from torchdns.errors import counted
from torchdns.estimation.outcome import UNFITTED, Record
from torchdns.estimation.results.one_step import average_errors, one_step_errors
from torchdns.kalman.nonlinear.tangents import signal
from torchdns.models import YieldCurveModel

_MEANINGS = {
    "at boundary": "estimated at 0, so it is held fixed and has no standard error.",
    "not identified": "the likelihood does not depend on it at these estimates.",
    "beside a network": "the usual theory does not cover a network that was stopped early.",
    "trained on forecasts": "standard errors hold at a peak of the likelihood, which this is not.",
    "no curvature": "the likelihood is flat or rising in some direction, so there are no "
    "standard errors.",
}


def facts(result: Record) -> dict[str, str]:
    """The headline facts of a fit, by label."""
    model, index, outcome = result.model, result.sample.index, result.outcome
    first, last = (
        f"{d:%Y-%m-%d}" if isinstance(d, pd.Timestamp) else d for d in (index[0], index[-1])
    )
    choices = model._choices() if isinstance(model, YieldCurveModel) else []
    if not model.iterated:
        choices.append("plain extended filter")
    if (network := model._input_network) is not None:
        choices.append(f"with {type(network.network).__name__} on the last {network.context} rows")
    lines = {
        "Model": type(model).__name__ + (f" ({', '.join(choices)})" if choices else ""),
        "Data": f"{result.sample.name}: {len(index)} dates, {first} to {last}",
        "Method": f"{result.method}, {result.parameter_count} parameters",
        "Converged": f"{'yes' if outcome.converged else 'NO'}, {outcome.message}",
        "Log-likelihood": f"{result.log_likelihood:.4f}",
        "AIC, BIC": f"{result.aic:.2f}, {result.bic:.2f}",
    }
    if result.method == UNFITTED:
        lines["Converged"] = f"not known, {outcome.message}"
    # A search's climb begins anywhere, and a sampler does not climb.
    if len(outcome.trace) > 1 and not outcome.peaks and result.method != "gibbs":
        gain, steps = outcome.trace[-1] - outcome.trace[0], len(outcome.trace) - 1
        lines["Climb"] = f"{gain:+.2f} of log-likelihood over {counted(steps, 'step')}"
    if result.sample.bonds is not None:
        lines["Filtered RMSE"] = f"{100 * _filtered_rmse(result):.1f} bp, over the bonds' yields"
    elif len(errors := one_step_errors(model, result.sample).dropna()):
        modelled, naive, ratio = average_errors(errors)
        shown = [
            f"{100 * error:.1f} bp" if isinstance(model, YieldCurveModel) else f"{error:.4g}"
            for error in (modelled, naive)
        ]
        lines["One-step RMSE"] = (
            f"{shown[0]}; the random walk's is {shown[1]} (mean ratio {ratio:.2f})"
        )
    fitted = outcome.details.get("fitted_dates", len(index))
    if names := outcome.details.get("panels"):
        more = f" and {len(names) - 8} more" if len(names) > 8 else ""
        lines["Fitted to"] = f"{len(names)} panels: {', '.join(names[:8])}{more}"
    elif fitted != len(index) and result.method != UNFITTED:
        lines["Fitted to"] = f"the first {fitted} dates" if fitted else "other data"
    if "validation_log_likelihood" in outcome.details:
        lines["Held out"] = f"log-likelihood {outcome.details['validation_log_likelihood']:.4f}"
    if "validation_loss" in outcome.details:
        lines["Held out"] = (
            f"{outcome.details['loss']} loss {outcome.details['validation_loss']:.4f}"
        )
    if weight := outcome.details.get("random_walk_weight"):
        lines["Forecasts"] = f"averaged with the random walk, whose weight is {weight:g}"
    if peaks := outcome.peaks:
        reached = [f"{peak['log_likelihood']:.2f} ({peak['starts']})" for peak in peaks]
        more = f" and {len(peaks) - 4} lower" if len(peaks) > 4 else ""
        lines["Peaks (starts)"] = ", ".join(reached[:4]) + more
    return lines


@torch.no_grad()
def _filtered_rmse(result: Record) -> float:
    model, y, inputs = result.model, result.sample.observations, result.sample.inputs
    fitted = signal(model._pose(y, None, inputs).system, model.forward(y, **inputs).means)
    return float((y - fitted.cpu()).square().nanmean().sqrt())


def footnotes(table: pd.DataFrame, error_source: str) -> list[str]:
    """Where the standard errors come from, and what the table's notes mean."""
    used = [note for note in _MEANINGS if note in set(table["note"])]
    meanings = [f"{note.capitalize()}: {_MEANINGS[note]}" for note in used]
    source = error_source if table["std_error"].notna().any() else "none"
    return [f"Standard errors: {source}.", *meanings]


def summarize(result: Record, table: pd.DataFrame, error_source: str) -> str:
    left = max(map(len, table.index), default=0) + 1
    header = " " * left + "".join(
        f"{title:>11}" for title in ("estimate", "std err", "t", "P>|t|", "[0.025", "0.975]")
    )
    rows = []
    for name, estimate, error, t, p_value, lower, upper, note, *_ in table.itertuples():
        row = f"{name:<{left}}{estimate:>11.5g}"
        if not pd.isna(error):
            row += f"{error:>11.4g}{t:>11.2f}{p_value:>11.3f}{lower:>11.4g}{upper:>11.4g}"
        rows.append(f"{row}   {note}".rstrip())
    notes = footnotes(table, error_source) + [f"Note: {note}." for note in result.outcome.notes]
    width = len(header)
    head = [
        textwrap.fill(text, width, initial_indent=f"{label:<16}", subsequent_indent=" " * 16)
        for label, text in facts(result).items()
    ]
    foot = [textwrap.fill(note, width, subsequent_indent="  ") for note in notes]
    return "\n".join([*head, "=" * width, header, "-" * width, *rows, "=" * width, *foot])
