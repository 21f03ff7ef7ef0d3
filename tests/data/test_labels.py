import pytest

import torchdns as td
from torchdns.data.labels import months_of, parse_label

LABELS = {
    0: ["0M", "0 yr"],
    1: ["0.0833y", "RIFLGFCM01_N.B", "one month", "1 Monat"],
    1.5: ["1.5 Month", "1,5 M", "BC_1_5MONTH"],
    3: [
        "3M",
        "m3",
        "3 Mo",
        "0.25y",
        ".25Y",
        "DGS3MO",
        "TB3MS",
        "ZC025YR",
        "SR_3M",
        "3ヶ月",
        "X3.Mo",
    ],
    6: ["½Y", "1/2 year", "1/2 Y", "¹⁄₂ yr", "US ½-year"],
    9: ["¾Y", "3/4 Yr"],
    30: ["2½Y", "2 ½ years", "2 1/2 Year", "2-1/2 year"],
    12: ["1J", "12 mois", "365D", "1 år", "SVENY01", "yield_y1", "1A"],
    18: ["1Y6M", "SR_1Y6M", "1 year 6 months", "1,5 Jahre", "1 1/2 Year"],
    60: ["5年", "５年", "GS5", "Year 5", "US5Y", "SEGVB5YC", "P5Y", "DE5YT=RR"],
    24: ["EURAB6E2Y=", "USD2YOIS=", "C1232Y Index", "GTDEM2Y Govt", "GT2 Govt", "Срок 2 года"],
    360: ["^TYX", "F12330Y Index", "H15T30Y Index", "TRYUS30Y-FDS", "USGG30YR Index"],
    120: ["10 Yr", " 10  YEARS ", "10y.1", "ZC1000YR", "H.15 - 10-year bond, 2020 issue", "10Y¹"],
}


@pytest.mark.parametrize(("label", "months"), [(x, m) for m in LABELS for x in LABELS[m]])
def test_labels(label, months):
    assert parse_label(label) == months


@pytest.mark.parametrize(
    ("label", "days"), [("4W", 28), ("91D", 91), ("DTB4WK", 28), ("EURESTSW=", 7), ("(91일)", 91)]
)
def test_days_and_weeks(label, days):
    assert parse_label(label) == pytest.approx(days / 365.25 * 12, rel=1e-6)


@pytest.mark.parametrize(
    "label",
    [
        *[
            "",
            "date",
            "DFF",
            "120",
            "BETA1",
            "D0",
            "Table 2a",
            "2020年",
            "-3M",
            "0_25Y",
            "2/10 year",
            "3/6M",
            "3月15日",
            "USYC2Y10 Index",
            "EUR1Y1Y=",
        ],
        *["T10Y2Y", "10Y-3M", "5y5y", "T10YIE", "1 to 3 year", "3-5 years", "Over 10 years"],
    ],
)
def test_what_names_no_single_maturity(label):
    assert parse_label(label) is None


def test_months_of():
    assert [months_of(value) for value in ("10Y", "120", 120, 0.5)] == [120, 120, 120, 0.5]
    for value in ("soon", None, "nan"):
        with pytest.raises(td.InputError, match="is not a maturity"):
            months_of(value)


def table(header):
    return f"{header}\n2021-03-15{',4.5' * header.count(',')}"


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("date,3,6,12,24,60,120", "3M 6M 1Y 2Y 5Y 10Y"),
        ("date,0.25,0.5,1,2", "3M 6M 1Y 2Y"),
        ("date,1,2,5,10,30", "1Y 2Y 5Y 10Y 30Y"),
        ("date,365,730,3650", "1Y 2Y 10Y"),
        ("date,y3,y12,y24,y120", "3M 1Y 2Y 10Y"),
        ("years:,1,2,3", "1Y 2Y 3Y"),
        ("Maturity (months),1,2,3", "1M 2M 3M"),
        ("Maturities in years\ndate,1,2,3", "1Y 2Y 3Y"),
        ("Laufzeit in Jahren\nDatum,1,2,3", "1Y 2Y 3Y"),
    ],
)
def test_bare_numbers_with_a_stated_or_only_plausible_unit(read, header, labels):
    assert read(table(header)).labels == labels.split()


@pytest.mark.parametrize(
    "header",
    [
        *["date,1,2,3", "date,1,3,6,12", "date,30,90,180,360", "date,10", "date,3M,6M,1,2"],
        *["Month,1,2,3", "Term structure at the end of the month\ndate,1,2,3", "date,0.5,1,3,6,12"],
        *["date,y3,y6,y12", "date,tau_1,tau_2"],
    ],
)
def test_bare_numbers_in_doubt_ask_for_the_unit(read, header):
    with pytest.raises(td.ReadError, match="give maturity_unit"):
        read(table(header))


def test_fractions_in_a_header(read):
    assert read(table("date,½Y,1 1/2 Year,2Y,2½Y")).maturities.tolist() == [6, 18, 24, 30]
    assert read(table("years,¼,½,1,2½")).maturities.tolist() == [3, 6, 12, 30]


@pytest.mark.parametrize("corner", ["date", "Maturity (days)"])
@pytest.mark.parametrize("months", [[1, 2, 3, 6, 12], [1, 3, 12, 60, 120]])
def test_business_days(read, corner, months):
    counts = ",".join(str(21 * count) for count in months)
    text = table(f"{corner},{counts}")
    with pytest.raises(td.ReadError, match="give maturity_unit: 'business days'"):
        read(text)
    assert read(text, maturity_unit="business days").maturities.tolist() == months
    assert read(table(f"Maturity (business days),{counts}")).maturities.tolist() == months


def test_the_unit_given(read):
    assert read(table("date,3M,6M,1,2"), maturity_unit="Year").labels == ["3M", "6M", "1Y", "2Y"]
    with pytest.raises(td.ReadError, match="the file says that 1, 2 are years"):
        read(table("years,1,2"), maturity_unit="months")
    with pytest.raises(td.ReadError, match="360 years is no plausible maturity"):
        read(table("date,12,360"), maturity_unit="years")
    with pytest.raises(td.ReadError, match="maturity_unit='eons' is not known"):
        read(table("date,1,2"), maturity_unit="eons")


@pytest.mark.parametrize(
    ("given", "label"),
    [("7D", "1W"), ("1 day", "1D"), ("91D", "13W"), ("30D", "30D"), ("365D", "1Y"), (0.3, "0.3M")],
)
def test_days_and_weeks_print_as_such(given, label):
    panel = td.YieldPanel([[1]], [months_of(given)], ["2021-03-15"])
    assert panel.labels == [label]
    assert td.DynamicNelsonSiegel([months_of(given), 60, 120]).maturity_labels[0] == label
    for name in (label, f"{months_of(given):.7g}M"):
        assert panel.select(maturities=name).maturities == panel.maturities
