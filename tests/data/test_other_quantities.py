import pytest

import torchdns as td


def table(header, last=4.5):
    return f"date,{header}\n2021-03-15{',4.5' * header.count(',')},{last}"


@pytest.mark.parametrize(
    "label",
    [
        *["12M inflation", "CPI 12-month", "30Y mortgage rate", "6M LIBOR", "7Y swap"],
        *["52W high", "30-day average", "1Y ago", "10Y swap", "US0003M Index"],
    ],
)
def test_another_quantity_is_left_out(read, label):
    with pytest.warns(td.DataWarning, match=f"'{label}' are not yields of this curve"):
        panel = read(table(f"3M,2Y,5Y,10Y,{label}"))
    assert panel.labels == ["3M", "2Y", "5Y", "10Y"]
    assert f"('{label}'): another quantity" in panel.summary()


@pytest.mark.parametrize(("header", "value"), [("DGS2,DGS5,DGS10", 6), ("2Y,5Y,10Y", 19000)])
def test_the_money_supply_is_left_out(read, header, value):
    with pytest.warns(td.DataWarning, match="'M2' are not yields"):
        assert read(table(f"{header},M2", value)).labels == ["2Y", "5Y", "10Y"]


@pytest.mark.parametrize(
    "header",
    [
        *["US 2Y,US 10Y,DE 5Y", "US2Y,US10Y,DE5Y", "2Y,10Y,5Y Acme", "2Y,10Y,M2"],
        "2Y swap,5Y swap,10Y Treasury",
        "AAGG2YR Index,AAGG10YR Index,BBGG5YR Index",
    ],
)
def test_a_header_that_differs_is_kept_with_a_warning(read, header):
    with pytest.warns(td.DataWarning, match=f"'{header.split(',')[-1]}' differ from the rest"):
        assert len(read(table(header)).labels) == 3


@pytest.mark.parametrize("other", ["DE", "Peru"])
def test_two_countries_in_a_long_table(read, other):
    rows = ["US,2Y,1", "US,10Y,2", f"{other},5Y,3"]
    text = "date,country,tenor,yield\n" + "\n".join(f"2021-03-15,{row}" for row in rows)
    with pytest.warns(td.DataWarning, match="'5Y' differ from the rest"):
        read(text)
    assert read(text, series="US").labels == ["2Y", "10Y"]


@pytest.mark.parametrize(
    "header",
    [
        "3-month Treasury bill,2-year note,10-year government bond",
        "3-month Treasury bill,U.S. 2-year note,US 10-year bond",
        *["1 Mo,1.5 Month,2 Mo", "DGS3MO,DGS2,DGS10", "DGS3MO,GS2,SVENPY10", "3M,2 Yr,10 years"],
        *["2Y swap,5Y swap,10Y swap", "3M LIBOR,5Y swap,10Y swap", "M1,M2,M3", "M3,Y2,Y10"],
        *["XYZ3MOIS=,XYZ2YOIS=,XYZ5YOIS=", "AABB3M Index,AAGG2YR Index,AAGG5YR Index"],
    ],
)
def test_ordinary_headers_are_silent_and_whole(read, header):
    assert len(read(table(header)).labels) == 3
