"""`YieldPanel`: yields by date and maturity."""

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves.maturities import as_maturities, maturity_label, maturity_labels
from torchdns.data import calendar
from torchdns.data.conventions import UNSTATED, Convention, described, doubt_of_extension
from torchdns.data.covariates import align_by_period
from torchdns.data.labels import months_of
from torchdns.data.par_yields import (
    BOOTSTRAPPED,
    are_bootstrapped,
    are_par,
    outdated_by_bootstrap,
    zero_yields,
)
from torchdns.data.reader import DOUBTS, read_panel, read_series
from torchdns.data.reader.one_table import CONVERTED, EXACT_MONTHS
from torchdns.data.reader.opening.sources import name_of
from torchdns.data.reader.options import Options
from torchdns.data.selecting import period_of as period_of
from torchdns.data.selecting import positions_of, rows_between, span_of
from torchdns.data.surveys import doubts_of_values, joined, on_dates, read_surveys
from torchdns.errors import DataWarning, InputError, counted, require_choice, require_count
from torchdns.files import StrPath
from torchdns.numerics.tensors import as_tensor

RESAMPLED = "Resampled to"


class YieldPanel:
    """Yields in percent per year, by date and maturity in months. NaN is a missing cell.

    Rows and columns are copied and put in ascending order. Methods return new panels.

    Attributes:
        yields: `(dates, maturities)`, float64.
        maturities: `(maturities,)`.
        dates: A `DatetimeIndex`.
        covariates: `(dates, covariates)` or None; see `with_covariates`.
        covariate_names: Their names.
        surveys: `(dates, surveys)` or None; see `with_surveys`.
        survey_names: Their names, such as "3M@5-7".
        name: Where the panel came from, as summaries and reports show it.
        notes: What the reader left out or decided, in plain sentences.
        doubts: Those of the notes that a fit repeats in its own. Nearly all were warnings too.
        conventions: By months, each maturity's `kind` ("par" or "zero"), its `compounding`, and
            what it was `converted_from`. Each is None unless the source or the caller said it.
    """

    # For panels that were pickled before they had any.
    doubts: tuple[str, ...] = ()
    surveys: Tensor | None = None
    survey_names: tuple[str, ...] = ()

    def __init__(
        self,
        yields: Any,
        maturities: Any,
        dates: Any,
        *,
        covariates: Any = None,
        covariate_names: Sequence[str] = (),
        name: str = "yields",
        notes: Iterable[str] = (),
        doubts: Iterable[str] = (),
        conventions: Mapping[float, Sequence[str | None]] | None = None,
        surveys: Any = None,
        survey_names: Sequence[str] = (),
    ) -> None:
        months = as_maturities(maturities).detach().cpu()
        index = _as_dates(dates)
        columns = [*maturity_labels(months), *covariate_names, *survey_names]
        blocks = [_as_block("yields", yields, len(index), len(months))]
        if covariates is not None or covariate_names:
            blocks.append(_as_block("covariates", covariates, len(index), len(covariate_names)))
        if surveys is not None or survey_names:
            blocks.append(_as_block("surveys", surveys, len(index), len(survey_names)))
        if len(infinite := torch.cat(blocks, 1).isinf().nonzero()):
            row, column = infinite[0].tolist()
            raise InputError(
                f"the value for {columns[column]} on {index[row]:%Y-%m-%d} is infinite"
            )

        rows, order = torch.from_numpy(index.argsort()), months.argsort()
        self.yields: Tensor = blocks[0][rows][:, order].contiguous()
        self.maturities: Tensor = months[order]
        self.dates: pd.DatetimeIndex = index.sort_values()
        self.covariates: Tensor | None = blocks[1][rows] if covariate_names else None
        self.covariate_names = tuple(covariate_names)
        self.surveys = blocks[-1][rows] if survey_names else None
        self.survey_names = tuple(survey_names)
        self.name = name
        self.notes = tuple(notes)
        self.doubts = tuple(doubts)
        self.conventions = {
            own: Convention(*(conventions or {}).get(own, ())) for own in self.maturities.tolist()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "conventions" not in state:  # Older releases pickled panels without them.
            self.conventions = dict.fromkeys(self.maturities.tolist(), UNSTATED)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, **options: Any) -> "YieldPanel":
        """A panel from a DataFrame, wide or long. The options are those of `read_yields`."""
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"from_frame takes a DataFrame, got {type(frame).__name__}")
        return YieldPanel(**read_panel(frame, Options(**options)))

    def to_frame(self) -> pd.DataFrame:
        """The yields, with dates as the index and labels such as "3M" as columns."""
        frame = pd.DataFrame(self.yields.numpy().copy(), self.dates, self.labels)
        exact = dict(zip(self.labels, self.maturities.tolist(), strict=True))
        if any(months_of(label) != months for label, months in exact.items()):
            frame.attrs[EXACT_MONTHS] = exact
        by_label = zip(self.labels, self.conventions.values(), strict=True)
        if converted := {label: list(own) for label, own in by_label if own.converted_from}:
            frame.attrs[CONVERTED] = converted
        return frame

    @property
    def labels(self) -> list[str]:
        return maturity_labels(self.maturities)

    @property
    def frequency(self) -> calendar.Frequency:
        """One of "day", "week", "month", "quarter", "year" and "irregular"."""
        return calendar.infer_frequency(self.dates)

    @property
    def dt(self) -> float:
        """The years between dates, as the continuous-time models take it."""
        return calendar.years_between(self.dates)

    def select(self, start: Any = None, end: Any = None, maturities: Any = None) -> "YieldPanel":
        """Part of the panel.

        Args:
            start: The first date kept. "1994" and "1994-03" stand for their first day.
            end: The last date kept. "2020" and "2020-08" stand for their last day.
            maturities: Labels such as "3M", or months.
        """
        keep = rows_between(self.dates, start, end)
        if maturities is None:
            return self[keep]
        wanted = [maturities] if np.isscalar(maturities) else maturities
        columns = [self._column_of(maturity) for maturity in wanted]
        narrower = self._changed(
            yields=self.yields[:, columns], maturities=self.maturities[columns]
        )
        return narrower[keep]

    def resample(
        self,
        period: Literal["week", "month", "quarter", "year"],
        how: Literal["last", "mean"] = "last",
    ) -> "YieldPanel":
        """One row a period, dated at its last quote. A period without quotes is an empty row.

        Args:
            period: The new step.
            how: Each maturity's "last" quote in the period, or the "mean" of its quotes.
        """
        periods = list(calendar.PERIOD_CODES)
        require_choice("period", period, periods[1:])
        require_choice("how", how, ("last", "mean"))
        if self.frequency in periods[periods.index(period) + 1 :]:
            adjective = calendar.ADJECTIVES[self.frequency]
            raise InputError(f"cannot resample {adjective} yields to one row a {period}")
        keys = self.dates.to_period(calendar.PERIOD_CODES[period])
        every = pd.period_range(keys[0], keys[-1])
        rows = self._table().groupby(keys).agg(how).reindex(every)

        quoted = ~self.yields.isnan().all(1).numpy()
        last = pd.Series(self.dates[quoted]).groupby(keys[quoted]).max().reindex(every)
        ends = every.end_time.normalize() - pd.Timedelta(days=2 if period == "week" else 0)
        rows.index = pd.DatetimeIndex(last.fillna(pd.Series(ends, index=every)))
        return self._from_table(
            rows,
            self._survey_frame(),
            notes=(*self.notes, f"{RESAMPLED} the {how} quote of each {period}."),
        )

    def to_zero(self, coupons: int = 2) -> "YieldPanel":
        """These par yields as continuously compounded zero yields. A gap stays a gap.

        Each date's par yields are interpolated to every coupon date, and the discount factors are
        solved for in turn. A maturity within one coupon period earns simple interest, and a bill
        on a discount basis is priced as one. Yields labelled zero give a warning, and a wide gap
        between maturities is noted in the summary and by any fit.

        Args:
            coupons: The coupons a year: 2 in the US, the UK and Japan, and 1 in most of Europe.
        """
        require_count("coupons", coupons, maximum=limits.COUPONS)
        if are_bootstrapped(self.notes):
            raise InputError(f"{self.name} has been bootstrapped already, so it holds zero yields")
        zero, doubts, gaps = zero_yields(self.yields.numpy(), self.conventions, self.dates, coupons)
        done = f"{BOOTSTRAPPED}, with {counted(coupons, 'coupon')} a year."
        account = self._with([*self._warned(doubts), *gaps], done)
        account["notes"] = [note for note in account["notes"] if not outdated_by_bootstrap(note)]
        account["doubts"] = [note for note in account["doubts"] if not outdated_by_bootstrap(note)]
        zeros = dict.fromkeys(self.conventions, Convention("zero", "continuous", "par"))
        return self._changed(yields=zero, conventions=zeros, **account)

    def with_covariates(
        self,
        source: pd.DataFrame | StrPath | None,
        lag: int = 0,
        *,
        sheet: str | int | None = None,
        dayfirst: bool | None = None,
    ) -> "YieldPanel":
        """The panel with other series beside it, aligned by period; or, for None, with none.

        Args:
            source: A file or a DataFrame, with dates and one column per series.
            lag: The publication lag. With 1, monthly yields for March meet February's values.
            sheet: As in `read_yields`.
            dayfirst: As in `read_yields`.
        """
        if source is None:
            return self._changed(covariates=None, covariate_names=())
        series = read_series(source, sheet=sheet, dayfirst=dayfirst)
        aligned = align_by_period(series, self.dates, lag)
        names = [str(name) for name in aligned.columns]
        note = f"Covariates {', '.join(names)}, with a publication lag of {lag}."
        account = self._with(series.attrs.get(DOUBTS, ()), note)
        return self._changed(covariates=aligned, covariate_names=names, **account)

    def with_surveys(
        self,
        source: pd.DataFrame | StrPath | Sequence[pd.DataFrame | StrPath] | None,
        *,
        sheet: str | int | None = None,
        dayfirst: bool | None = None,
    ) -> "YieldPanel":
        """The panel with forecasters' expectations beside it; or, for None, with none.

        Each survey goes on the first of the panel's dates that is not before its own. Surveys
        that the panel has stay, and where both have a value, the new one prevails.

        Args:
            source: The Philadelphia Fed's workbook; or a file or a DataFrame with dates of
                publication and a column per survey, in continuously compounded percent. The name
                "3M@5-7" stands for the 3-month yield's mean over months 5 to 7 ahead. Or a
                list of those.
            sheet: As in `read_yields`.
            dayfirst: As in `read_yields`.
        """
        if source is None:
            return self._changed(surveys=None, survey_names=())
        sources = list(source) if isinstance(source, list | tuple) else [source]
        if not sources:
            raise InputError("source is an empty list; give survey files, or None for no surveys")
        surveys, doubts, notes = self._survey_frame(), [], []
        for one in sources:
            read = read_surveys(one, sheet, dayfirst)
            added = on_dates(read, self.dates)
            if not added.count().any():
                raise InputError(
                    f"{name_of(one)}: the surveys run from {read.index.min():%Y-%m-%d} to "
                    f"{read.index.max():%Y-%m-%d}, but {span_of(self.dates)}"
                )
            surveys, replaced = joined(surveys, added)
            found = [*doubts_of_values(read, self.to_frame()), *replaced]
            doubts += [*read.attrs.get(DOUBTS, ()), *self._warned(found)]
            counts = [
                f"{name} on {counted(count, 'date')}" for name, count in added.count().items()
            ]
            notes.append(f"Surveys: {', '.join(counts)}.")
        account = self._with(dict.fromkeys(doubts), *notes)
        return self._changed(surveys=surveys, survey_names=list(surveys.columns), **account)

    def extended(self, newer: "YieldPanel") -> "YieldPanel":
        """This panel up to the period in which `newer` begins, and `newer` from there on."""
        if extra := [label for label in newer.labels if label not in self.labels]:
            raise InputError(f"the new data have {' '.join(extra)}; select {' '.join(self.labels)}")
        if newer.covariate_names != self.covariate_names:
            raise InputError(f"the new data must have the covariates {list(self.covariate_names)}")
        if newer.survey_names not in ((), self.survey_names):
            raise InputError(f"the new data may only have the surveys {list(self.survey_names)}")
        if are_bootstrapped(self.notes) and are_par(newer.notes):
            raise InputError("the old data were bootstrapped, so the new par yields need to_zero()")
        code = calendar.PERIOD_CODES.get(self.frequency, "us")
        crowded = code != "W" and newer.dates.to_period(code).has_duplicates
        if crowded or (len(newer) > 3 and newer.frequency not in (self.frequency, "irregular")):
            raise InputError(
                f"the new data are {calendar.ADJECTIVES[newer.frequency]} and the old "
                f"{calendar.ADJECTIVES[self.frequency]}; resample them"
            )
        if newer.dates[-1:].to_period(code)[0] < self.dates[-1:].to_period(code)[0]:
            raise InputError(
                f"the new data end on {newer.dates[-1]:%Y-%m-%d}, but {span_of(self.dates)}"
            )
        kept = self.dates.to_period(code) < newer.dates[:1].to_period(code)[0]
        rows = pd.concat([self._table()[kept], newer._table()])
        dates = calendar.with_skipped_periods(pd.DatetimeIndex(rows.index))
        if self.frequency in ("day", "irregular"):
            # A model was fitted to the old rows at their own step, so they gain none.
            is_new = (dates > self.dates[-1]) & (self.frequency == "day")
            dates = dates[is_new | dates.isin(rows.index)]
        rows = rows.reindex(dates)
        unlike = self._warned(
            filter(None, [doubt_of_extension(self.conventions, newer.conventions)])
        )
        account = self._with([*newer.doubts, *unlike])
        surveys = pd.concat([self._survey_frame(), newer._survey_frame()])
        return self._from_table(rows, surveys, name=f"{self.name} and {newer.name}", **account)

    def summary(self) -> str:
        """A short account of what the panel holds, and of how it was read."""
        missing = float(self.yields.isnan().double().mean())
        labels = self.labels
        shown = labels if len(labels) <= 20 else [*labels[:6], "...", *labels[-3:]]
        is_stated = any(map(any, self.conventions.values()))
        lines = [
            self.name,
            f"{len(self)} {calendar.ADJECTIVES[self.frequency]} dates, "
            f"{self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}",
            f"{len(labels)} {'maturity' if len(labels) == 1 else 'maturities'}: {' '.join(shown)}",
            f"yields in percent, {missing:.1%} of cells missing",
            *([f"quoted as: {described(self.conventions)}"] if is_stated else []),
            *self.notes,
        ]
        return "\n  ".join(lines)

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, rows: Any) -> "YieldPanel":
        """Rows by position: a slice or a mask."""
        positions = positions_of(rows, len(self))
        # A backtest slices hundreds of times, and rows of a valid panel need no second check.
        part, index = copy.copy(self), torch.from_numpy(positions)
        part.yields, part.dates = self.yields[index], self.dates[positions]
        part.maturities = self.maturities.clone()
        part.covariates = None if self.covariates is None else self.covariates[index]
        part.surveys = None if self.surveys is None else self.surveys[index]
        return part

    def __repr__(self) -> str:
        return f"<YieldPanel {self.summary()}>"

    def _changed(self, **changes: Any) -> "YieldPanel":
        return YieldPanel(**{**vars(self), **changes})

    def _with(self, doubts: Iterable[str], *notes: str) -> dict[str, Any]:
        """The panel's notes and doubts, and further ones."""
        new = [doubt for doubt in doubts if doubt not in self.doubts]
        return {"notes": (*self.notes, *notes, *new), "doubts": (*self.doubts, *new)}

    def _warned(self, doubts: Iterable[str]) -> list[str]:
        doubts = list(doubts)
        for doubt in doubts:
            warnings.warn(f"{self.name}: {doubt}", DataWarning, stacklevel=3)
        return doubts

    def _table(self) -> pd.DataFrame:
        """The yields, and then the covariates under their positions."""
        covariates = (
            [] if self.covariates is None else [pd.DataFrame(self.covariates.numpy(), self.dates)]
        )
        return pd.concat([self.to_frame(), *covariates], axis=1)

    def _survey_frame(self) -> pd.DataFrame:
        values = None if self.surveys is None else self.surveys.numpy()
        return pd.DataFrame(values, self.dates, list(self.survey_names))

    def _from_table(
        self, table: pd.DataFrame, surveys: pd.DataFrame, **changes: Any
    ) -> "YieldPanel":
        if self.survey_names:
            changes["surveys"] = on_dates(surveys, pd.DatetimeIndex(table.index))
        count = len(self.maturities)
        covariates = table.iloc[:, count:] if self.covariate_names else None
        return self._changed(
            yields=table.iloc[:, :count], dates=table.index, covariates=covariates, **changes
        )

    def _column_of(self, maturity: Any) -> int:
        months = months_of(maturity)
        for column, own in enumerate(self.maturities.tolist()):
            if abs(own - months) <= 1e-6 * months:
                return column
        raise InputError(
            f"there is no maturity {maturity_label(months)}, only {' '.join(self.labels)}"
        )


def _as_dates(dates: Any) -> pd.DatetimeIndex:
    index = pd.Index(dates)
    if len(index) == 0:
        raise InputError("a panel needs at least one date")
    if isinstance(index, pd.PeriodIndex):
        index = index.end_time.normalize()
    if pd.api.types.is_numeric_dtype(index):
        raise InputError(f"dates must be dates, got numbers such as {index[0]}")
    try:
        parsed = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601")).tz_localize(None)
    except (ValueError, TypeError):
        raise InputError(f"dates must be timestamps or ISO text, got {index[0]!r}") from None
    if parsed.hasnans:
        raise InputError(f"the date in row {int(parsed.isna().argmax())} is missing")
    if parsed.has_duplicates:
        raise InputError(f"the date {parsed[parsed.duplicated()][0]:%Y-%m-%d} is repeated")
    return pd.DatetimeIndex(parsed.as_unit("us").to_numpy(), name="date")


def _as_block(name: str, values: Any, rows: int, columns: int) -> Tensor:
    block = as_tensor(values, name).detach().cpu()
    if block.shape != (rows, columns):
        raise InputError(
            f"{name} must have shape ({rows}, {columns}), a row per date; got {tuple(block.shape)}"
        )
    return block
