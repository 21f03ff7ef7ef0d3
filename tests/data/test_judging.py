"""What comes out must look like a yield curve through time."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchdns as td
from tests.data.checks import assert_same
from tests.data.test_options import panel_for
from tests.data.writers import write_workbook

LABELS = ["3M", "2Y", "5Y", "10Y"]


def curves(dates=None, level=4.0):
    dates = pd.bdate_range("2021-03-01", periods=40) if dates is None else dates
    rng = np.random.default_rng(0)
    moves = rng.normal(0, 0.02, (len(dates), 1)).cumsum(0) + rng.normal(0, 0.01, (len(dates), 4))
    return pd.DataFrame(level + moves + [0, 0.2, 0.4, 0.6], dates, LABELS).round(3)


class TestOutliers:
    @pytest.mark.parametrize("row", [0, 17, 39])
    @pytest.mark.parametrize("label", ["3M", "5Y", "10Y"])
    @pytest.mark.parametrize("factor", [10, 0.1, -1, 1.7])
    def test_one_cell_is_named_and_kept_or_dropped(self, row, label, factor):
        frame = curves()
        day = frame.index[row]
        frame.loc[day, label] *= factor
        with pytest.warns(td.DataWarning, match=rf"them: {label} on {day:%Y-%m-%d} \([^,]*kept"):
            np.testing.assert_array_equal(td.read_yields(frame).yields, frame)
        panel = td.read_yields(frame, drop_outliers=True)
        frame.loc[day, label] = np.nan
        np.testing.assert_array_equal(panel.yields, frame)
        assert f"{label} on {day:%Y-%m-%d}" in panel.summary()

    @pytest.mark.parametrize(
        ("level", "cells", "factor"),
        [
            (-0.6, np.s_[9:10, 1:2], -1),
            (4, np.s_[9:11, 1:2], 10),
            (4, np.s_[9:10, :], 10),
            (4, np.s_[9:20, 2:3], -250),
            (4, np.s_[9:20, 2:3], 0),
        ],
    )
    def test_small_repeated_and_wide_slips(self, level, cells, factor):
        frame, wrong = curves(level=level), np.zeros((40, 4), dtype=bool)
        frame.iloc[cells] *= factor
        wrong[cells] = True
        panel = td.read_yields(frame, drop_outliers=True, yield_unit="percent")
        np.testing.assert_array_equal(panel.yields.isnan(), wrong)

    @pytest.mark.parametrize("rows", [np.s_[20:21], np.s_[20:], np.s_[39:]])
    def test_a_market_that_moves_the_curve_is_no_doubt(self, rows):
        frame = curves()
        frame.iloc[rows] -= [2.5, 1.8, 1.2, 0.9]
        assert td.read_yields(frame).doubts == ()

    @pytest.mark.parametrize("end", ["2008-09-17", "2008-10-10", "2020-03-09", "2020-03-31"])
    @pytest.mark.parametrize("period", [None, "month"])
    def test_real_crises_even_as_the_last_date(self, shared, end, period):
        panel = td.read_yields(shared / "us_daily_1990_2024.csv").select(int(end[:4]) - 1, end)
        panel = panel.resample(period) if period else panel
        assert td.read_yields(panel.to_frame()).doubts == ()

    def test_the_flag_on_the_command_line(self, save):
        frame = curves()
        frame.iloc[5, 1] *= 10
        panel = panel_for(save(frame.to_csv()), "--drop_outliers", "true")
        assert panel.yields.isnan().nonzero().tolist() == [[5, 1]]


class TestShape:
    @pytest.mark.parametrize(
        ("change", "message"),
        [
            (lambda frame: 100 - frame * [0.25, 2, 5, 9], "bond prices"),
            (lambda frame: np.exp(-frame / 100 * [0.25, 2, 5, 10]), "discount factors"),
            (lambda frame: frame - [0, 7, 0, 0], "2Y stays about 6.8.? points below"),
            (lambda frame: frame * [1, 1, 1, 10], "5Y is about 4.* where 10Y is about 4"),
            (lambda frame: frame * [1, 1, 1, 0.01], "where 10Y is about 0.04"),
        ],
    )
    def test_no_curve_is_doubted_and_no_unit_is_advised_for_it(self, change, message):
        frame = change(curves())
        with pytest.warns(td.DataWarning, match=f"not look like a yield curve: .*{message}"):
            td.read_yields(frame)
        with pytest.raises(td.ReadError, match="make no yield curve") as refusal:
            td.read_yields(frame.set_axis([1, 2, 3, 4], axis=1))
        assert "maturity_unit" not in str(refusal.value)

    @pytest.mark.parametrize("shape", [[-3.95, -3, -1.5, 0], [40, 30, 20, 12], [0, 3, 3.5, 3]])
    def test_steep_inverted_and_humped_curves_are_curves(self, shape):
        assert td.read_yields(curves() + shape).doubts == ()

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"yield_unit": "decimal"}, "up to 4.* percent; check yield_unit"),
            ({"yield_unit": "bp"}, "plausible in percent; check yield_unit"),
            ({"maturity_unit": "days"}, "look like years; check maturity_unit"),
        ],
    )
    def test_an_option_that_makes_nonsense(self, options, message):
        with pytest.warns(td.DataWarning, match=message):
            td.read_yields(curves().set_axis([2, 5, 10, 30], axis=1), **options)

    def test_dayfirst_that_makes_nonsense(self, read):
        text = curves(pd.date_range("2019", periods=30, freq="MS")).to_csv(date_format="%m/%d/%Y")
        with pytest.warns(td.DataWarning) as caught:
            read(text, dayfirst=True)
        assert "check dayfirst" in str(caught[0].message)

    @pytest.mark.parametrize("header", ["beta0,beta1,beta2,tau1,tau2", "B1,B2,B3,T1,G1"])
    @pytest.mark.parametrize("unit", [None, "years"])
    def test_a_curves_parameters(self, read, header, unit):
        with pytest.raises(td.ReadError, match="are a curve's parameters"):
            read(f"date,{header}\n2021-03-15,3,-1,1,2,9", maturity_unit=unit)

    def test_quotes_beside_a_damaged_date_are_no_maturities(self, read):
        with pytest.raises(td.ReadError, match="'oops' in row 1, column 1 is not a date"):
            read("oops,1.21,2.43\n2021-03-15,1.25,2.5", maturity_unit="years")

    def test_forward_rates_by_their_sheet_or_title(self, tmp_path, read):
        rows = [["date", "1Y"], ["2021-03-15", 1.5], ["2021-03-16", 1.6]]
        path = write_workbook(tmp_path / "book.xlsx", {"spot": rows, "fwd curve": rows})
        with pytest.warns(td.DataWarning, match="'fwd curve', these are forward rates"):
            td.read_yields(path, sheet=1)
        with pytest.warns(td.DataWarning, match="these are forward rates"):
            read(f"Instantaneous forward curve\n{curves().to_csv()}")
        assert td.read_yields(path, sheet=0).doubts == ()
        assert read(f"Yields (forward-filled)\n{curves().to_csv()}").doubts == ()


class TestCalendarMonths:
    MONTHS = pd.date_range("2018", periods=36, freq="ME")

    def text(self, names):
        years = curves(self.MONTHS)["10Y"].to_numpy().reshape(3, 12)
        return pd.DataFrame(years, [2018, 2019, 2020], names).assign(Mean=4).to_csv()

    def test_named(self, save):
        path = save(self.text(self.MONTHS[:12].strftime("%b")), "bonds.csv")
        with pytest.raises(td.ReadError, match="months of one unnamed series.*{'bonds': '.'}"):
            td.read_yields(path)
        expected = td.read_yields(curves(self.MONTHS)[["10Y"]])
        assert_same(td.read_yields(path, columns={"bonds": "10Y"}), expected)

    @pytest.mark.parametrize("prefix", ["", "M"])
    def test_numbered(self, save, prefix):
        path = save(self.text([f"{prefix}{month}" for month in range(1, 13)]), "bonds_10y.csv")
        with pytest.warns(td.DataWarning, match="months of each row's year"):
            panel = td.read_yields(path, maturity_unit="years")
        assert_same(panel, td.read_yields(curves(self.MONTHS)[["10Y"]]))

    def test_yearly_curves_are_not(self, read):
        frame = pd.DataFrame(
            np.add.outer([3, 3.5, 3.2], np.log(np.arange(1, 13))), [2018, 2019, 2020], range(1, 13)
        )
        assert len(read(frame.to_csv(), maturity_unit="years").labels) == 12


class TestRealTime:
    DAYS = pd.bdate_range("2019", "2020-12-31")

    @pytest.mark.parametrize("early", ["BME", "W-FRI"])
    @pytest.mark.parametrize("switch", ["2019-05-31", "2020-10-30"])
    def test_a_slower_start_gets_its_days(self, early, switch):
        dates = pd.date_range("2019", switch, freq=early).union(self.DAYS[switch <= self.DAYS])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Added a missing row")
            panel = td.read_yields(curves(dates))
        assert list(panel.dates) == list(self.DAYS[dates[0] <= self.DAYS])
        assert panel.dt == 1 / 252
        np.testing.assert_array_equal(panel.to_frame().dropna(), curves(dates))

    @pytest.mark.parametrize("as_empty_rows", [False, True])
    def test_a_hole_is_filled_and_holidays_are_not(self, read, as_empty_rows):
        open_days = self.DAYS.delete([*range(85, 91), 250, 255])
        quoted = open_days.delete(range(300, 340))
        panel = read(curves(quoted).reindex(self.DAYS if as_empty_rows else quoted).to_csv())
        assert list(panel.dates) == list(open_days)
        assert_same(td.read_yields(panel.to_frame()), panel)

    def test_newer_data_after_a_pause_leave_the_old_rows_alone(self):
        old = self.DAYS[:100].delete(range(30, 60))
        panel = td.YieldPanel(curves(old), [3, 24, 60, 120], old)
        longer = panel.extended(td.read_yields(curves(self.DAYS[150:])))
        assert list(longer.dates) == [*old, *self.DAYS[100:]]

    def test_quarters_and_then_months(self):
        months = pd.date_range("2010-03-31", periods=73, freq="ME")
        with pytest.warns(td.DataWarning, match="skipped month.*40 of 73 rows"):
            panel = td.read_yields(curves(months[:60:3].union(months[60:])))
        assert list(panel.dates) == list(months)

    def test_two_days_a_week(self):
        with pytest.warns(td.DataWarning, match="skipped day"):
            panel = td.read_yields(curves(self.DAYS[self.DAYS.day_of_week.isin([1, 3])]))
        assert list(panel.dates) == list(self.DAYS)

    def test_uneven_dates_with_no_step(self):
        dates = pd.Timestamp("2020") + pd.to_timedelta([0, 14, 28, 42, 56, 300, 314], unit="D")
        with pytest.warns(td.DataWarning, match="from 14 to 244 days apart"):
            td.read_yields(curves(dates))
