"""Random panels, written in random layouts by code that shares nothing with the reader."""

import csv
import io
from datetime import datetime
from decimal import Decimal
from itertools import zip_longest

import numpy as np
import openpyxl
import pandas as pd
import xlwt

import torchdns as td

MONTHS = [1, 1.5, 3, 6, 9, 12, 18, 24, 36, 60, 84, 120, 240, 360]
LABELS = {
    "short": ("{:g}M", "{:g}Y"),
    "treasury": ("{:g} Mo", "{:g} Yr"),
    "turned": ("m{:g}", "y{:g}"),
    "words": ("{:g} months", "{:g} YEARS"),
    "german": ("{:g} Monate", "{:g}J"),
    "japanese": ("{:g}ヶ月", "{:g}年"),
    "title": ("Yield at {:g}-month maturity, close", "Yield at {:g}-year maturity, close"),
    "ric": ("XTS{:g}MT=RR", "XTS{:g}YT=RR"),
    "ticker": ("XTSG{:g}M Index", "XTSG{:g}YR Index"),
    "bare": None,
    "prefixed": None,
    "codes": None,
}
DATES = {
    "%Y-%m-%d": None,
    "%Y/%m/%d": None,
    "%Y%m%d": None,
    "%Y-%m-%dT16:30:00": None,
    "%d-%b-%Y": None,
    "%d %b %y": None,
    "%B %d, %Y": None,
    "serial": None,
    "%d/%m/%Y": True,
    "%d.%m.%y": True,
    "%m/%d/%Y": False,
    "%m/%d/%y": False,
}
SHAPES = ["wide", "wide", "long", "across"]
# These have several header rows or empty cells, which frames and spaces cannot show.
VENDOR_SHAPES = ["own dates", "fields", "groups", "file a maturity"]
KINDS = [",", ";", "\t", "|", " ", "aligned", "xlsx", "xls", "parquet", "frame"]
TEXT_KINDS = KINDS[:6]


def random_panel(rng):
    frequency = rng.choice(["B", "W-FRI", "ME", "MS", "BME", "QE"])
    first = pd.Timestamp("1965-01-01") + pd.Timedelta(days=rng.randrange(18_000))
    dates = pd.date_range(first, periods=rng.randint(2, 30), freq=frequency)
    months = sorted(rng.sample(MONTHS, rng.randint(1, 8)))
    digits = rng.choice([2, 3, 6])
    # The reader judges what it reads, so these are curves that drift.
    levels = rng.uniform(3, 9) + np.cumsum([rng.gauss(0, 0.1) for _ in dates])
    slope = rng.uniform(-2, 4) if len(months) > 3 else 0.5
    curves = levels[:, None] + slope * np.linspace(-1, 0, len(months))
    yields = np.array(
        [[round(y + rng.gauss(0, 0.02), digits) for y in row] for row in curves.tolist()]
    )
    for row in range(len(dates)):
        for column in range(len(months)):
            # The first row and column stay whole: files drop rows and columns that are empty.
            if row and column and rng.random() < 0.15:
                yields[row, column] = np.nan
    return td.YieldPanel(yields + 0.0, months, dates)


def write_randomly(panel, rng, folder, kinds=KINDS, shapes=SHAPES):
    """The source, and the options that it cannot be read without."""
    kind, shape = rng.choice(kinds), rng.choice(shapes)
    options = {}
    dates = _dates(panel, rng, kind, options)
    labels, style = _labels(panel, kind, shape, rng, options)
    values = _values(panel, rng, kind, options)
    columns = rng.sample(range(len(labels)), len(labels))
    rows = range(len(dates))[:: rng.choice([1, -1])]

    if shape == "file a maturity":
        tables = {labels[n]: _candles(dates, values, rows, n, rng) for n in columns}
        return [
            _save(own, folder, name, kind, "utf-8", rng) for name, own in tables.items()
        ], options
    if shape == "own dates":
        table = _own_dates(panel, dates, labels, values, rows, columns, rng)
    elif shape == "fields":
        table = [["", *(cell for n in columns for cell in (labels[n], ""))]]
        table += [["Dates", *["PX_HIGH", "PX_LAST"] * len(columns)]]
        table += [
            [dates[t], *(cell for n in columns for cell in ("19", values[t][n]))] for t in rows
        ]
    elif shape == "groups":
        blanks, options["series"] = [""] * (len(columns) - 1), "Central government"
        table = [["", "Provinces", *blanks, "Central government", *blanks]]
        table += [["Date", *[labels[n] for n in columns] * 2]]
        table += [
            [dates[t], *["19"] * len(columns), *(values[t][n] for n in columns)] for t in rows
        ]
    elif shape == "long":
        order = rng.sample(range(3), 3)
        cells = [(dates[t], labels[n], values[t][n]) for t in rows for n in columns]
        table = [[row[at] for at in order] for row in [("date", "maturity", "yield"), *cells]]
    else:
        table = [["Date", *(labels[n] for n in columns)]]
        table += [[dates[t], *(values[t][n] for n in columns)] for t in rows]
    if shape == "across":
        table = [list(row) for row in zip(*table, strict=True)]
        table[0][0] = "Maturity"
    if kind in ("frame", "parquet"):
        frame = pd.DataFrame(table[1:], columns=[str(label) for label in table[0]])
        if kind == "frame":
            return frame, options
        frame.to_parquet(folder / "yields.parquet")
        return folder / "yields.parquet", options
    legacy = "cp932" if style == "japanese" else "cp1252"
    return _save(table, folder, "yields", kind, legacy, rng), options


def _own_dates(panel, dates, labels, values, rows, columns, rng):
    """Each maturity beside the dates on which it has a quote, and no others."""
    over_dates, spacer = rng.random() < 0.5, [[""]] * rng.randint(0, 1)
    lists = []
    for n in columns:
        own = [t for t in rows if not panel.yields[t, n].isnan()]
        heads = [[labels[n], "Date"], ["", "PX_LAST"]] if over_dates else [["Date"], [labels[n]]]
        lists += [
            heads[0] + [dates[t] for t in own],
            heads[1] + [values[t][n] for t in own],
            *spacer,
        ]
    return [list(row) for row in zip_longest(*lists, fillvalue="")]


def _candles(dates, values, rows, column, rng):
    close = rng.choice(["Close", "Price", "Last"])
    table = [["Date", "Open", "High", "Low", close, "Change %"]]
    return table + [[dates[t], "17", "19", "16", values[t][column], "1"] for t in rows]


def _save(table, folder, name, kind, legacy, rng):
    above = rng.choice([[], [["Government bond yields"], []], [["Extracted", "2024-05-17"]]])
    below = rng.choice([[], [[], ["Source: a central bank"]]])
    path = folder / f"{name}.{kind if kind.startswith('xls') else 'txt'}"
    if kind in TEXT_KINDS:
        text = _text(above, table, below, kind).replace("\n", rng.choice(["\n", "\r\n", "\r"]))
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", legacy])
        path.write_bytes(text.replace("−", "-" if encoding == legacy else "−").encode(encoding))
    else:
        write_workbook(path, {"data": above + table + below})
    return path


def write_workbook(path, sheets):
    """A cell is a value, or a value and its number format."""
    old = path.suffix == ".xls"
    book = xlwt.Workbook() if old else openpyxl.Workbook()
    if not old:
        book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.add_sheet(name) if old else book.create_sheet(name)
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                value, style = cell if isinstance(cell, tuple) else (cell, "General")
                style = "yyyy-mm-dd" if isinstance(value, datetime) else style
                if old:
                    sheet.write(r, c, value, xlwt.easyxf(num_format_str=style))
                else:
                    sheet.cell(r + 1, c + 1, value).number_format = style
    book.save(path)
    return path


def _dates(panel, rng, kind, options):
    if kind.startswith("xls") and rng.random() < 0.5:
        return list(panel.dates.to_pydatetime())
    # A DataFrame keeps its times of day, and a file does not.
    form = rng.choice([form for form in DATES if kind != "frame" or "T" not in form])
    if DATES[form] is not None:
        options["dayfirst"] = DATES[form]
    if form == "serial":
        return [str((day - pd.Timestamp("1899-12-30")).days) for day in panel.dates]
    return list(panel.dates.strftime(form))


def _labels(panel, kind, shape, rng, options):
    months = panel.maturities.tolist()
    unfit = {"title", "ticker"} if kind in TEXT_KINDS[4:] else set()
    if any(m % 1 or (m % 12 and m > 99) for m in months):
        unfit |= {"ric", "ticker"}
    if len(months) == 1 or shape == "file a maturity":
        unfit |= {"prefixed"}
    if shape in VENDOR_SHAPES:
        unfit |= {"bare"}
    style = rng.choice([name for name in LABELS if name not in unfit])
    if style == "codes":
        codes = [f"XTS{letter}Q" for letter in "KLMNOPRSTUVWXYZ"[: len(months)]]
        options["columns"] = dict(zip(codes, months, strict=True))
        return codes, style
    if style in ("bare", "prefixed"):
        options["maturity_unit"] = rng.choice(["months", "years"])
        scale, prefix = 12 if options["maturity_unit"] == "years" else 1, "r" * (style != "bare")
        return [f"{prefix}{m / scale:.6g}" for m in months], style
    short, long = LABELS[style]
    return [short.format(m) if m % 12 else long.format(m / 12) for m in months], style


def _values(panel, rng, kind, options):
    unit = rng.choice(["percent", "percent", "%", "decimal", "bp"])
    if unit in ("decimal", "bp"):
        options["yield_unit"] = unit
    power = {"decimal": -2, "bp": 2}.get(unit, 0)
    is_typed = kind not in TEXT_KINDS and unit != "%"
    mark, minus = rng.choice(".,"), rng.choice("-−")
    missing = rng.choice([".", "-", "ND", "NA", "#N/A", "NA" if kind == " " else ""])

    def cell(value):
        if np.isnan(value):
            return None if is_typed else missing
        number = Decimal(repr(value)).scaleb(power)
        text = f"{number:f}".replace(".", mark).replace("-", minus)
        return float(number) if is_typed else text + "%" * (unit == "%")

    return [[cell(value) for value in row] for row in panel.yields.tolist()]


def _text(above, table, below, kind):
    if kind in (" ", "aligned"):
        width = 24 if kind == "aligned" else 0
        lines = [" ".join(cell.rjust(width) for cell in row) for row in table]
        return "\n".join([*map(" ".join, above), *lines, *map(" ".join, below)])
    text = io.StringIO()
    csv.writer(text, delimiter=kind, lineterminator="\n").writerows(above + table + below)
    return text.getvalue()


def damage(content, rng):
    """The bytes after a few random cuts, repeats, swaps and insertions."""
    content = bytearray(content)
    pieces = [b'"', b",", b";", b"\n", b" ", b"\0", b"\xff", b"-", b"e999", b"9" * 30, b"Y", b"%"]
    for _ in range(rng.randint(1, 5)):
        at, length = rng.randrange(len(content) + 1), rng.choice([1, 1, 3, 20, 200])
        content[at : at + length] = rng.choice(
            [
                b"",
                rng.randbytes(length),
                content[at : at + length] * 2,
                content[at : at + length][::-1],
                rng.choice(pieces),
                rng.choice(pieces) + content[at : at + length],
            ]
        )
    return bytes(content[: rng.randrange(len(content) + 1)] if rng.random() < 0.1 else content)
