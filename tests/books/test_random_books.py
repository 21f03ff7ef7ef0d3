"""A random book in a random layout is worth what was meant, or is refused, or warns."""

import csv
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import torchdns as td

TODAY = pd.Timestamp("2024-12-15")
# The last of each list are not known to the reader.
SIDES = [
    ("asset", "liability"), ("Long", "Short"), ("BUY", "SELL"), ("L", "S"), ("A", "L"), ("B", "S"),
    ("receive", "pay"), ("1", "-1"), ("Aktiva", "Passiva"), ("Kauf", "Verkauf"), ("achat", "vente"),
    ("activo", "pasivo"), ("attività", "passività"), ("資産", "負債"), ("자산", "부채"),
    ("Soll", "Haben"), ("varat", "velat"), ("C", "D"),
]  # fmt: skip
HEADERS = {
    "side": ["side", "Direction", "Type", "Seite", "sens", "Position", "puoli"],
    "date": ["date", "Payment Date", "Datum", "fecha", "pay_date", "Cash flow date", "päivä"],
    "years": ["years", "Term (years)", "Jahre", "time_years", "Years to maturity"],
    "months": ["months", "Tenor (months)", "Monate", "mois"],
    "amount": ["amount", "Cash Flow", "Betrag", "montant", "cashFlow", "Amount (EUR)", "määrä"],
    "maturity": ["maturity", "Maturity Date", "Fälligkeit", "maturityDate", "échéance"],
    "coupon": ["coupon", "Coupon (%)", "Kupon", "Coupon p.a.", "cpn", "coupon_rate", "korko"],
    "nominal": ["nominal", "Face Value", "Par", "Notional_Amount", "Nennwert", "nimellisarvo"],
    "units": ["units", "Quantity", "Stück", "No. of bonds", "kpl"],
    "frequency": ["frequency", "Freq", "Coupons per year", "tiheys"],
}
HARMLESS = {"ISIN": "XS01", "Rating": "AA", "Yield": 3.1, "Comment": "checked", "Currency": "EUR"}
# Columns that change what the book is worth, in a way that only their owner knows.
WEIGHTY = [
    ("Rate type", "Floating"), ("Index ratio", 1.2), ("Probability", 0.5), ("FX rate", 1.1),
    ("Amount 2", 77), ("Kerroin", 3), ("Class", "Inflation linked"), ("Reference rate", "SOFR"),
]  # fmt: skip


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def value(months, amounts):
    return float(np.asarray(amounts) @ np.exp(-0.04 * np.asarray(months) / 12))


def months_to(dates):
    return np.array([(date - TODAY).days / 30.4375 for date in dates])


def with_sides(rng, columns, amount, signs):
    """The signs as minuses, as words, or as both."""
    how = rng.integers(3)
    if how != 1:
        columns[amount] = columns[amount] * signs
    if how != 0:
        held, owed = pick(rng, SIDES)
        columns[pick(rng, HEADERS["side"])] = np.where(signs > 0, held, owed)


def random_payments(rng, count, signs, form):
    steps = np.sort(rng.choice(np.arange(1, 60), count, replace=False))
    amounts = rng.integers(10, 10**6, count) / 4
    unit = pick(rng, ["date", "years", "months"])
    dates = [TODAY + pd.DateOffset(months=6 * int(step)) for step in steps]
    times = {"date": [f"{date:{form}}" for date in dates], "years": steps / 2, "months": steps * 6}
    columns = {pick(rng, HEADERS[unit]): times[unit]}
    how = rng.integers(4)
    if how == 0:
        held, owed = pick(rng, [("assets", "liabilities"), ("Receipts", "Payments")])
        columns[held], columns[owed] = amounts * (signs > 0), amounts * (signs < 0)
        columns[owed] *= pick(rng, [1, -1])
    elif how == 1:
        columns["Interest"], columns["Principal"] = signs * 2.5, signs * (amounts - 2.5)
    else:
        columns[header := pick(rng, HEADERS["amount"])] = amounts
        with_sides(rng, columns, header, signs)
    return columns, value(months_to(dates) if unit == "date" else 6 * steps, signs * amounts)


def random_bonds(rng, count, signs, form):
    ends = [TODAY + pd.DateOffset(months=int(ahead)) for ahead in rng.integers(1, 200, count)]
    coupons, nominals = rng.integers(0, 30, count) / 4, rng.integers(1, 900, count) * 1000.0
    often, unit = np.full(count, 2), pick(rng, [1] * 7 + [100])
    columns = {
        pick(rng, HEADERS["maturity"]): [f"{end:{form}}" for end in ends],
        pick(rng, HEADERS["coupon"]): coupons / unit,
    }
    header = pick(rng, HEADERS["nominal"])
    if rng.random() < 0.4:
        columns[header], header = np.full(count, 1000.0), pick(rng, HEADERS["units"])
        columns[header] = nominals / 1000
    else:
        columns[header] = nominals
    with_sides(rng, columns, header, signs)
    if rng.random() < 0.5:
        often = rng.choice([1, 2, 4], count)
        names = pick(rng, [{1: 1, 2: 2, 4: 4}, {1: "Annual", 2: "Semi-annual", 4: "Quarterly"}])
        columns[pick(rng, HEADERS["frequency"])] = [names[each] for each in often]
    worth = 0.0
    for end, coupon, nominal, each in zip(ends, coupons, signs * nominals, often, strict=True):
        dates = [end - pd.DateOffset(months=12 // int(each) * back) for back in range(17 * each)]
        months = months_to([date for date in dates if date > TODAY])
        paid = coupon / each + 100 * (np.arange(len(months)) == 0)
        worth += value(months, paid * nominal / 100)
    return columns, worth


HEADINGS = [
    ("Assets", "Liabilities"), ("Asset cash flows", "Liability cash flows"), ("Aktiva", "Passiva"),
    ("Bonds", "Pensions"), ("Assets", "Technical provisions"), ("Varat", "Pension liabilities"),
]  # fmt: skip
# Two versions of one column, of which the first is meant.
VERSIONS = [
    ("undiscounted", "discounted"), ("gross", "net"), ("nominal", "real"), ("2024", "2023"),
    ("best estimate", "stressed"), ("annual", "cumulative"), ("amount", "number"),
    ("expected", "contractual"), ("EUR", "PV"),
]  # fmt: skip


def random_blocks(rng):
    """Rows under headings, and maybe a last block that is held again."""
    rows, worth, header = [], 0.0, ["Years", "Amount"]
    blocks = [*zip(pick(rng, HEADINGS), (1, -1), strict=True)]
    if rng.random() < 0.3:
        blocks.append((pick(rng, ["Hedges", "Bonds", ""]), 1))
    repeats_header, has_totals = rng.random() < 0.5, rng.random() < 0.5 or not blocks[-1][0]
    for heading, sign in blocks:
        amounts = rng.integers(10, 10**4, 3)
        rows += [[heading], header] if repeats_header else [[heading, ""]]
        rows += zip((1, 2, 3), amounts, strict=True)
        if has_totals:
            rows.append(["Total assets" if sign > 0 else "Total liabilities", amounts.sum()])
        worth += value([12, 24, 36], sign * amounts)
    return (rows if repeats_header else [header, *rows]), worth


def random_projection(rng):
    """A pension fund's columns, with totals, second versions, blanks and periods."""
    count = int(rng.integers(4, 9))
    years, months = 2025 + np.arange(count), rng.integers(1, 13, count)
    columns, ahead = {"Year": years - 2024}, 12 * (years - 2024)
    if rng.random() < 0.4:
        ways = [
            {"Year": years, "Month": months},
            {"Month": 100 * years + months},
            {"Year": [f"{year}/{year - 1999}" for year in years]},
        ]
        columns = pick(rng, ways)
        ends = zip(years, [12] * count if columns is ways[2] else months, strict=True)
        ahead = months_to([pd.Period(f"{y}-{m}").end_time.normalize() for y, m in ends])
    names = ["Pensions", *rng.permutation(["Death benefits", "Lump sums"])[: rng.integers(3)]]
    parts = {str(name): rng.integers(100, 10**4, count) for name in names}
    paid = sum(parts.values())
    fault = pick(rng, ["none", "none", "total", "total", "version", "hole", "nil", "ends"])
    if fault == "total":
        mistake = (np.arange(count) == rng.integers(count)) * pick(rng, [0, 0, 500])
        parts[pick(rng, ["Total benefits", "Benefits (total)"])] = paid + mistake
    elif fault == "version":
        meant, other = pick(rng, VERSIONS)
        pensions = parts.pop("Pensions")
        parts[f"Pensions ({other})"] = pensions - 50
        if rng.random() < 0.8:
            parts[f"Pensions ({meant})"] = pensions
        elif other != "contractual":
            paid = paid * np.nan
        else:
            paid = paid - 50
    if fault in ("hole", "nil", "ends") or rng.random() < 0.5:
        costs = rng.integers(10, 90, count)
        is_out = (
            np.arange(count) >= 2 if fault == "ends" else np.arange(count) == rng.integers(count)
        )
        is_out &= fault in ("hole", "nil", "ends")
        parts["Expenses"] = np.where(is_out, "-" if fault == "nil" else "", costs.astype(str))
        paid = paid + costs * (~is_out | (fault == "hole"))
    columns |= {str(name): parts[name] for name in rng.permutation([*parts])}
    return [[*columns], *zip(*columns.values(), strict=True)], value(ahead, -paid)


def write_random_book(kind, rng, path):
    """Returns what the book is worth; NaN if the table does not hold enough to tell."""
    rows, worth = kind(rng)
    separator = pick(rng, ",;\t")
    if separator == ";":
        rows = [[str(x).replace(".", ",") if isinstance(x, float) else x for x in r] for r in rows]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=separator).writerows(rows)
    return worth


def random_table(rng):
    count, are_bonds = int(rng.integers(2, 7)), rng.random() < 0.5
    signs, form = rng.choice([1, -1], count), pick(rng, ["%Y-%m-%d", "%d.%m.%Y", "%b %d, %Y"])
    columns, worth = (random_bonds if are_bonds else random_payments)(rng, count, signs, form)
    layout = pick(rng, ["down"] * 4 + ["across", "no header"])
    # Without its header, nothing says that a column is paid out.
    is_plain = not are_bonds and len(columns) == 2
    if layout == "down" or are_bonds:
        for header in rng.choice([*HARMLESS], rng.integers(3), replace=False):
            columns[str(header)] = [HARMLESS[header]] * count
        if rng.random() < 0.15:
            header, cell = pick(rng, WEIGHTY)
            columns[header], worth = [cell] * count, np.nan
        columns = {str(header): columns[header] for header in rng.permutation([*columns])}
    rows = [[*columns], *zip(*columns.values(), strict=True)]
    if layout == "across" and not are_bonds:
        rows = [*zip(*rows, strict=True)]
    elif layout == "no header" and is_plain:
        rows = rows[1:]
    elif rng.random() < 0.2:
        rows = [["Positions"], [], *rows, [], ["Source: the back office"]]
    return rows, worth


def outcome(kind, seed, path):
    meant = write_random_book(kind, np.random.default_rng(seed), path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", td.DataWarning)
        try:
            book = td.read_cash_flows(path, TODAY)
        except td.ReadError:
            return "refused"
    is_right = np.isclose(value(book.months.numpy(), book.amounts.numpy()), meant, 1e-9, 1e-6)
    has_warned = any(warning.category is td.DataWarning for warning in caught)
    return ("right" if is_right else "wrong") + " and warned" * has_warned


# Most blocks and projections hold something that must be refused.
@pytest.mark.parametrize(
    ("kind", "count", "share"),
    [(random_table, 150, 1 / 2), (random_blocks, 40, 1 / 4), (random_projection, 100, 1 / 4)],
)
def test_no_book_is_misread_in_silence(tmp_path, kind, count, share):
    outcomes = {seed: outcome(kind, seed, tmp_path / "book.csv") for seed in range(count)}
    assert [seed for seed in outcomes if outcomes[seed] == "wrong"] == []
    # Refusing everything would pass the first check.
    assert Counter(outcomes.values())["right"] > share * count
