import pickle

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import torchdns as td
from tests.oracles import close
from torchdns.cli.main import main


def table(header="1Y,5Y", title="", level=4.0):
    row = ",".join([str(level)] * (header.split("\n")[0].count(",") + 1))
    return f"{title}\ndate,{header}\n2020-01-31,{row}\n2020-02-29,{row}\n"


@pytest.mark.parametrize(
    ("header", "title", "kind", "compounding"),
    [
        ("1Y,5Y", "Zero-coupon yields (annually compounded)", "zero", "annual"),
        ("1Y,5Y", "Spot rates with semi-annual compounding", "zero", "half-yearly"),
        ("1Y,5Y", "Compounding:,Annual", None, "annual"),
        ("1Y,5Y\nCompounding,Quarterly,Quarterly", "", None, "quarterly"),
        ("1Y,5Y", "Continuously compounded annual rates", None, "continuous"),
        ("1Y,5Y", '"Yields, monthly, compounded annually"', None, "annual"),
        ("1Y,5Y", "Annual averages of monthly yields near the zero lower bound", None, None),
        ("1Y,5Y", "Continuous compounding until 2001; annual compounding since", None, None),
        ("3M,6M", "Money market (simple interest)", None, "simple"),
        ("3M,6M", "Bills on a discount basis", None, "discount"),
        ("DTB3,DTB6", "", None, "discount"),
        ("TB3MS,TB1YR", "", None, "discount"),
        ("SVENY01,SVENY05", "Par yields are coupon-equivalent", "zero", "continuous"),
        ("SVENPY01,SVENPY05", "", "par", "half-yearly"),
    ],
)
def test_what_a_file_says_is_recorded_and_changes_no_number(read, header, title, kind, compounding):
    panel = read(table(header, title))
    assert set(panel.conventions.values()) == {(kind, compounding, None)}
    assert (panel.yields == 4).all()
    assert all(word in panel.summary() for word in (kind, compounding) if word)


def test_a_long_table_states_it_in_a_column(read):
    rows = [f"2020-01-{day},{tenor},annual,4" for day in (14, 15) for tenor in ("1Y", "5Y")]
    panel = read("\n".join(["date,tenor,compounding,yield", *rows]))
    assert panel.conventions[60].compounding == "annual"


@pytest.mark.parametrize(
    ("name", "rule", "often"),
    [
        ("annual", ql.Compounded, ql.Annual),
        ("half-yearly", ql.Compounded, ql.Semiannual),
        ("Semi-annual", ql.Compounded, ql.Semiannual),
        ("quarterly", ql.Compounded, ql.Quarterly),
        ("monthly", ql.Compounded, ql.Monthly),
        ("simple", ql.Simple, ql.Annual),
        ("continuous", ql.Continuous, ql.Annual),
    ],
)
@pytest.mark.parametrize("level", [-0.75, 14.0])
def test_conversions_are_quantlibs(read, name, rule, often, level):
    rate = ql.InterestRate(level / 100, ql.Actual365Fixed(), rule, often)
    expected = [100 * rate.equivalentRate(ql.Continuous, often, t).rate() for t in (0.25, 5.0)]
    close(read(table("3M,5Y", level=level), compounding=name).yields[0], expected, 1e-10)


def bill(rate, days):
    price = 100 - rate * days / 360
    return 100 * np.log(100 / price) * 365 / days


def test_bills_beside_other_yields(read):
    text = table("DTB3,DTB6,DGS1,DGS2")
    with pytest.warns(td.DataWarning, match="3M 6M were kept as quoted.*compounding='discount'"):
        kept = read(text)
    assert (kept.yields == 4).all()
    converted = read(text, compounding="discount")
    close(converted.yields[0], [bill(4, 91), bill(4, 182), 4, 4])
    close(kept.to_zero().yields, converted.to_zero().yields)
    assert not kept.to_zero().doubts
    # The one-year bond pays 2 when the longer bill does.
    one_year = -100 * np.log((100 - 2 * np.exp(-bill(4, 182) / 200)) / 102)
    close(kept.to_zero().yields[0, :3], [bill(4, 91), bill(4, 182), one_year])
    mixed = read(table("DTB3,5Y"), compounding="annual")
    close(mixed.yields[0], [bill(4, 91), 100 * np.log(1.04)])


def test_only_bills_have_a_discount_basis(read):
    with pytest.warns(td.DataWarning, match="5Y were not converted"):
        close(read(table("52W,5Y"), compounding="discount").yields[0], [bill(4, 364), 4])
    with pytest.raises(td.ReadError, match="for bills of up to a year"):
        read(table("2Y,5Y"), compounding="discount")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table(title="Annually compounded", level=14), {}, "up to 90 bp"),
        (table("SVENY01,SVENY05"), {"compounding": "annual"}, "says zero yields, continuous"),
        (table("DGS1,DGS5"), {"compounding": "half-yearly"}, "still no zero yields"),
        (table("SVENY01,DGS5"), {}, "quoted in different ways"),
    ],
)
def test_doubts(read, text, options, message):
    with pytest.warns(td.DataWarning, match=message):
        read(text, **options)


def test_refusals(read, save):
    with pytest.raises(td.ReadError, match="compounding='daily' is not known"):
        read(table(), compounding="daily")
    coded = table() + "2020-03-31,-999,4\n"
    with pytest.raises(td.ReadError, match="-999 for 1Y on 2020-03-31 is impossible"):
        read(coded, compounding="annual")
    assert read(coded, compounding="annual", drop_outliers=True).yields[2, 0].isnan()
    files = [save(table("DTB3"), "a.csv"), save(table("DGS3MO").replace("2020", "2024"), "b.csv")]
    with pytest.raises(td.ReadError, match="3M has discount basis in one source"):
        td.read_yields(files, compounding="discount")


def test_nothing_is_converted_twice_in_silence(read):
    converted = read(table(), compounding="annual")
    assert td.YieldPanel.from_frame(converted.to_frame()).conventions == converted.conventions
    with pytest.warns(td.DataWarning, match="converted from annual compounding, but"):
        td.read_yields(converted.to_frame(), compounding="annual")
    with pytest.raises(td.InputError, match="have been converted"):
        converted.to_zero()
    with pytest.warns(td.DataWarning, match="labelled as zero"):
        assert read(table("SVENY01,SVENY05")).to_zero().doubts
    with pytest.warns(td.DataWarning, match="check coupons"):
        read(table(title="Par yields with annual compounding")).to_zero()
    raw = read(table())
    for old, new in ((converted, raw), (raw, converted)):
        with pytest.warns(td.DataWarning, match="read both with their compounding"):
            old.extended(new)


def test_conventions_last(tmp_path):
    panel = td.read_yields(td.demo_panel(120).to_frame(), compounding="annual")
    model = td.DynamicNelsonSiegel(panel.maturities)
    td.fit(model, panel, method="two-step").save(tmp_path / "run")
    for kept in (
        panel.select(end="1995", maturities=["5Y"]),
        panel.resample("quarter"),
        panel[:20].extended(panel[20:]),
        pickle.loads(pickle.dumps(panel)),
        td.load(tmp_path / "run").panel,
    ):
        assert kept.conventions[60] == (None, "continuous", "annual")
    del panel.conventions  # As older releases pickled it.
    assert "quoted as" not in pickle.loads(pickle.dumps(panel)).select(end="1995").summary()


def test_a_run_converts_newer_data_as_it_did_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    td.demo_panel(50).to_frame().to_csv("annual.csv")
    fit = "fit annual.csv --compounding annual --method two-step"
    assert main(f"{fit} --end 1996 --no_report --out run".split()) == 0
    assert main(["forecast", "run", "--data", "annual.csv", "--out", "ahead.csv"]) == 0
    expected = td.load("run").update(td.read_yields("annual.csv", compounding="annual")).forecast()
    close(pd.read_csv("ahead.csv")["mean"], expected.to_numpy().ravel())
