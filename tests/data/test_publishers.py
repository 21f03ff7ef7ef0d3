"""Invented numbers in the shapes of publishers' downloads."""

import pytest

import torchdns as td
from tests.data.checks import assert_holds

CURVE = [[1.25, 2.5], [1.5, 2.75]]
FILES = {
    "flag columns, metadata rows and a footer": """\
"";BBSIS.D.I.R02XX.R.A;BBSIS.D.I.R02XX.R.A_FLAGS;BBSIS.D.I.R10XX.R.A;BBSIS.D.I.R10XX.R.A_FLAGS
"";Zinsstruktur / 2,0 Jahr(e) RLZ / Tageswerte;;Zinsstruktur / 10,0 Jahr(e) RLZ / Tageswerte;
Dezimalstellen;2;;2;
Einheit;Prozent;;Prozent;
Format der Zeitangabe;P1D;;P1D;
Stand vom;17.03.2021 12:01:44 Uhr;;17.03.2021 12:01:45 Uhr;
2021-03-14;.;Kein Wert vorhanden;.;Kein Wert vorhanden
2021-03-15;1,25;;2,50;
2021-03-16;1,50;;2,75;
"";Bemerkung: frei erfunden.;;Bemerkung: frei erfunden.;
""",
    "a title row for each series and a row of dates": """\
F2 GOVERNMENT BONDS,,
Title,Government 2 year bond,Government 10 year bond
Description,"Yields, interpolated, 2 years maturity","Yields, interpolated, 10 years maturity"
Frequency,Daily,Daily
Units,Per cent per annum,Per cent per annum
,,
Publication date,18-Mar-2021,19-Mar-2021
Series ID,FCMYGBAG2D,FCMYGBAG10D
15-Mar-2021,1.250,2.500
16-Mar-2021,1.500,2.750
""",
    "long, with a group and a series": """\
Date;Group;Series;Value
15/03/2021;Government bonds;SE GVB 2 Year;1,25
16/03/2021;Government bonds;SE GVB 2 Year;1,5
15/03/2021;Government bonds;SE GVB 10 Year;2,5
16/03/2021;Government bonds;SE GVB 10 Year;2,75
""",
    "long, with each code beside its name": """\
FREQ;Frequency;TENOR;Tenor;INSTRUMENT_TYPE;DECIMALS;TIME_PERIOD;OBS_VALUE;OBS_STATUS
B;Business;2Y;2 years;GBON;3;2021-03-15;1.25;A
B;Business;2Y;2 years;GBON;3;2021-03-16;1.5;P
B;Business;10Y;10 years;GBON;3;2021-03-15;2.5;A
B;Business;10Y;10 years;GBON;3;2021-03-16;2.75;P
""",
    "codes that a list above the table explains": """\
"TERMS AND CONDITIONS"
"See the publisher's site"

"SERIES"
"id","label","description"
"V101","2 year","Benchmark bond yields - 2 year"
"V102","10 year","Benchmark bond yields - 10 year"
"V103","Long-term","Benchmark bond yields - long-term"
"V104","1 to 3 year","Average yield - 1 to 3 year"

"OBSERVATIONS"
"date","V104","V102","V103","V101"
"2021-03-15","1.1","2.5","3.1","1.25"
"2021-03-16","1.2","2.75","3.2","1.5"
""",
    "codes explained in prose, and a holiday": """\
Daily series: 2021-03-15 - 2021-03-17
V101: Benchmark bond yields - 2 year
V102: Benchmark bond yields - 10 year

Date,V101,V102
2021-03-17, Bank holiday, Bank holiday
2021-03-16, 1.50, 2.75
2021-03-15, 1.25, 2.50
""",
    "dotted codes": """\
date,BD.CDN.2YR.DQ.YLD,BD.CDN.10YR.DQ.YLD,BD.CDN.LONG.DQ.YLD,CDN.AVG.1YTO3Y.AVG,CDN.AVG.OVER.10.AVG
2021-03-15,1.25,2.5,3,1,3
2021-03-16,1.5,2.75,3,1,3
""",
    "long, with spot, par and forward rates and parameters": "KEY,DATA_TYPE_FM,TIME_PERIOD,"
    "OBS_VALUE,TIME_FORMAT,DECIMALS,UNIT,UNIT_MULT\n"
    + "".join(
        f"YC.B.U2.EUR.{code},{code},2021-03-{day},{value + (day - 15) / 4},P1D,6,PCPA,0\n"
        for code, value in dict(TAU1=3, IF_2Y=7, PY_2Y=8, PY_10Y=9, SR_2Y=1.25, SR_10Y=2.5).items()
        for day in (15, 16)
    ),
    "long, below two lines of metadata": """\
"CubeId";"bonds"
"PublishingDate";"2021-04-01 14:30"

"Date";"D0";"D1";"Value"
"2021-03-15";"CHF";"2J";"1.25"
"2021-03-15";"CHF";"10J0";"2.5"
"2021-03-15";"CHF";"30J";
"2021-03-16";"CHF";"2J";"1.5"
"2021-03-16";"CHF";"10J0";"2.75"
""",
    "zero, par and forward columns, and parameters": """\
"Note: invented numbers, subject to change."

Series,Compounding Convention,Mnemonic(s)
Zero-coupon yield,Continuously Compounded,SVENYXX
Par yield,Coupon-Equivalent,SVENPYXX
Parameters,N/A,BETA0 to TAU2

Date,BETA0,SVEN1F01,SVENF02,SVENF10,SVENPY02,SVENPY10,SVENY02,SVENY10,SVENY30,TAU2
2021-03-15,3.9,7,7,7,8,8,1.25,2.5,NA,-999.99
2021-03-16,3.9,7,7,7,8,8,1.5,2.75,NA,-999.99
""",
    "dates across, beside columns that describe the rows": """\
Yields (percent)
Country,Maturity,Last update,2021-03-15,2021-03-16
XY,10 years,2021-04-01,2.5,2.75
XY,2 years,2021-04-01,1.25,1.5
Source: invented
""",
    "spreads and breakevens": """\
DATE,DGS2,T10Y2Y,DGS10,T10YIE,10Y-2Y,10Y spread
2021-03-15,1.25,1.25,2.5,2,1.25,0.1
2021-03-16,1.5,1.25,2.75,2,1.25,0.1
""",
    "year, month and day apart": "Year,Month,Day,2Y,10Y\n2021,3,15,1.25,2.5\n2021,3,16,1.5,2.75",
    "row numbers first": ",date,2Y,10Y\n0,2021-03-15,1.25,2.5\n1,2021-03-16,1.5,2.75",
    "dates last": "2Y,10Y,date\n1.25,2.5,2021-03-15\n1.5,2.75,2021-03-16",
    "R's row names": '"X2Y" "X10Y"\n"2021-03-15" 1.25 2.5\n"2021-03-16" 1.5 2.75',
    "R's row names, with commas": "X2Y,X10Y\n2021-03-15,1.25,2.5\n2021-03-16,1.5,2.75",
    "a printed DataFrame": "     2Y  10Y\ndate\n2021-03-15 1.25 2.5\n2021-03-16 1.5 2.75",
    "a commented header": "# trade date 2 Yr 10 Yr\n15 Mar 2021 1.25 2.5\n16 Mar 2021 1.5 2.75",
    "Markdown": "|date|2Y|10Y|\n|:--|--:|--:|\n|2021-03-15|1.25|2.5|\n|2021-03-16|1.5|2.75|",
    "a declared separator": "sep=;\ndate;2Y;10Y\n2021-03-15;1,25;2,5\n2021-03-16;1,5;2,75",
    "a header repeated, and a summary": "date,2Y,10Y\n2021-03-15,1.25,2.5\ndate,2Y,10Y\n"
    "2021-03-16,1.5,2.75\nAverage,1.375,2.625\nSource: a bank, 2021",
    "the unit in a row of its own": "date,2Y,10Y\n,bp,bp\n2021-03-15,125,250\n2021-03-16,150,275",
    "years to maturity": "date,ttm (years),yield,volume\n2021-03-15,2,1.25,45000\n"
    "2021-03-15,10,2.5,46000\n2021-03-16,2,1.5,47000\n2021-03-16,10,2.75,48000",
    "the maturity's unit in a column": "date,tenor,unit,rate\n2021-03-15,24,M,1.25\n"
    "2021-03-15,10,Y,2.5\n2021-03-16,24,M,1.5\n2021-03-16,10,Y,2.75",
    "labels repeated as numbers": ",2Y,10Y\n,24,120\n2021-03-15,1.25,2.5\n2021-03-16,1.5,2.75",
    "tabs and spaces": "date 2Y 10Y\n2021-03-15\t1.25 2.5\n2021-03-16\t1.5 2.75",
    "a merged heading": ",Maturity in years,\nDate,2,10\n2021-03-15,1.25,2.5\n2021-03-16,1.5,2.75",
}


@pytest.mark.parametrize("shape", FILES)
def test_reads_without_options(read, shape):
    assert_holds(read(FILES[shape]), "2Y 10Y", CURVE)


def test_says_which_kinds_of_rate_it_left_out(read):
    summary = read(FILES["zero, par and forward columns, and parameters"]).summary()
    assert "('SVEN1F01', 'SVENF02', 'SVENF10'): forward rates" in summary
    assert "('SVENPY02', 'SVENPY10'): par yields" in summary
    assert "('SVENY30'): no numbers" in summary


def test_series_chooses_another_kind_of_rate(read):
    panel = read(FILES["zero, par and forward columns, and parameters"], series="SVENPY")
    assert_holds(panel, "2Y 10Y", [[8, 8], [8, 8]])


def test_a_single_series_may_be_named_in_the_title(read):
    panel = read("Yield on 10-year bonds\n\nDate,Close\n2021-03-15,2.5\n2021-03-16,2.75")
    assert_holds(panel, "10Y", [[2.5], [2.75]])


BODY = "2021-03-15,1.25,2.5,7,8\n2021-03-16,1.5,2.75,7,8"
TWO_CURVES = {
    "nominal": f"date,2Y nominal,10Y nominal,2Y real,10Y real\n{BODY}",
    "Nominal": f",Nominal,,Real,\ndate,2Y,10Y,2Y,10Y\n{BODY}",
    "DGS": f"date,DGS2,DGS10,DFII5,DFII30\n{BODY}",
    "bid": f"date,2Y bid,10Y bid,2Y ask,10Y ask\n{BODY}",
    "AA": "date,rating,tenor,value\n"
    + "".join(
        f"2021-03-{day},{rating},{tenor},{value + (day - 15) / 4 + len(rating) - 2}\n"
        for rating in ("AAA", "AA")
        for tenor, value in (("2Y", 1.25), ("10Y", 2.5))
        for day in (15, 16)
    ),
    "mid": "date,tenor,mid,ask\n2021-03-15,2Y,1.25,7\n2021-03-15,10Y,2.5,7\n"
    "2021-03-16,2Y,1.5,7\n2021-03-16,10Y,2.75,7",
}


@pytest.mark.parametrize("series", TWO_CURVES)
def test_two_curves_are_never_merged(read, series):
    with pytest.raises(td.ReadError, match="give series"):
        read(TWO_CURVES[series])
    assert_holds(read(TWO_CURVES[series], series=series), "2Y 10Y", CURVE)


def test_an_indexed_bond_beside_a_nominal_curve_is_left_out_with_a_warning(read):
    with pytest.warns(td.DataWarning, match="real yields"):
        panel = read(f"date,2Y,10Y,10Y indexed,Volume\n{BODY}")
    assert_holds(panel, "2Y 10Y", CURVE)


def test_forward_rates_alone_are_read_with_a_warning(read):
    with pytest.warns(td.DataWarning, match="forward rates"):
        assert read(f"date,IF_1Y,IF_2Y,IF_3Y,IF_4Y\n{BODY}").labels == ["1Y", "2Y", "3Y", "4Y"]


def test_a_series_that_is_not_there(read):
    with pytest.raises(td.ReadError, match="series='swap' is in the header of none of '2Y bid'"):
        read(TWO_CURVES["bid"], series="swap")
