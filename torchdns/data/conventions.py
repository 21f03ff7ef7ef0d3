"""How yields are quoted, and their conversion to continuously compounded percent.

In decimals, with τ in years and n in days, a quote y is continuously compounded

    m ln(1 + y/m)               if it compounds m times a year,
    ln(1 + yτ) / τ              if it is simple interest,
    -(365/n) ln(1 - y n/360)    if it is a bill's discount rate.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from torchdns.curves.maturities import maturity_label
from torchdns.errors import InputError
from torchdns.numerics import Array

TIMES_A_YEAR = {"annual": 1, "half-yearly": 2, "quarterly": 4, "monthly": 12}
# In months: a bill runs for 53 weeks at most.
LONGEST_BILL = 12.25
# In percentage points: a compounding that is worth this much is a warning, and not just a note.
_MATTERS = 0.25
CONVERTS = "converts them."
_WORDS = {"simple": "simple interest", "discount": "discount basis"}


class Convention(NamedTuple):
    """How one maturity is quoted. None is what nobody has said.

    Attributes:
        kind: "par" or "zero".
        compounding: A value of `read_yields`'s option of that name.
        converted_from: The compounding that the source had, or "par" after a bootstrap.
    """

    kind: str | None = None
    compounding: str | None = None
    converted_from: str | None = None

    def contradicts(self, other: "Convention") -> bool:
        return any(one and two and one != two for one, two in zip(self[:2], other[:2], strict=True))

    def __str__(self) -> str:
        parts = [
            self.kind and f"{self.kind} yields",
            self.compounding and _in_words(self.compounding),
            self.converted_from not in (None, "par")
            and f"converted from {_in_words(str(self.converted_from))}",
        ]
        return ", ".join(part for part in parts if part) or "no stated convention"


# By maturity in months.
Conventions = Mapping[float, Convention]
UNSTATED = Convention()


def described(conventions: Conventions) -> str:
    """Each convention, with its maturities if there are several."""
    groups: dict[Convention, list[float]] = {}
    for months, own in conventions.items():
        groups.setdefault(own, []).append(months)
    if len(groups) == 1:
        return str(*groups)
    return "; ".join(f"{own} ({labels(months)})" for own, months in groups.items())


def labels(months: Iterable[float]) -> str:
    names = [maturity_label(own) for own in months]
    return " ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]])


@np.errstate(all="ignore")
def continuous(quotes: Array, months: float, compounding: str) -> Array:
    """One maturity's quotes in percent, continuously compounded; not finite where impossible."""
    if compounding == "continuous":
        return quotes
    days = max(round(months * 365 / 12), 1)
    if compounding == "discount":
        return np.asarray(-36500 / days * np.log1p(-quotes * days / 36000))
    times = TIMES_A_YEAR.get(compounding) or (12 / months if months else 365)
    return np.asarray(100 * times * np.log1p(quotes / (100 * times)))


def converted(
    yields: Array, dates: Array, stated: Conventions, given: str
) -> tuple[Array, Conventions, list[str]]:
    """The yields continuously compounded, their conventions then, and any doubts.

    Args:
        yields: `(dates, maturities)`, in percent.
        dates: For errors.
        stated: What the source says of each column, in their order.
        given: The caller's `compounding`.
    """
    actual, doubts = _compounding_of_each(stated, given), []
    yields, after = yields.copy(), dict(stated)
    for column, (months, own) in enumerate(stated.items()):
        if (compounding := actual.get(months)) is None:
            continue
        quotes = yields[:, column].copy()
        yields[:, column] = continuous(quotes, months, compounding)
        for row in np.flatnonzero(np.isfinite(quotes) & ~np.isfinite(yields[:, column]))[:1]:
            raise InputError(
                f"{quotes[row]:g} for {labels([months])} on {str(dates[row])[:10]} is impossible "
                f"with compounding={given!r}; correct it, or check yield_unit and drop_outliers"
            )
        source = own.converted_from if compounding == "continuous" else compounding
        after[months] = Convention(own.kind, "continuous", source)

    if other := {m: stated[m] for m in actual if stated[m].compounding not in (None, actual[m])}:
        doubts.append(
            f"The source says {described(other)}, but compounding={given!r} was followed."
        )
    if any(own.kind == "par" and own.converted_from for own in after.values()):
        doubts.append(
            "Par yields in another compounding are still no zero yields, and no longer coupon "
            "rates; leave compounding out, and use to_zero() or quotes='par'."
        )
    if left := [m for m in stated if m not in actual and stated[m].compounding is None]:
        doubts.append(f"Only bills have a discount basis, so {labels(left)} were not converted.")
    return yields, after, doubts


def advice(yields: Array, stated: Conventions) -> tuple[str, bool] | None:
    """What to say of yields that are not converted, and whether it is a doubt."""
    bills = [months for months, own in stated.items() if own.compounding == "discount"]
    others = {own for months, own in stated.items() if months not in bills}
    if any(one.contradicts(two) for one in others for two in others):
        return f"The yields are quoted in different ways: {described(stated)}; read one kind.", True
    # Par yields have a note of their own.
    gaps = {
        months: np.fmax.reduce(abs(continuous(quotes, months, own.compounding) - quotes), initial=0)
        for quotes, (months, own) in zip(yields.T, stated.items(), strict=True)
        if own.compounding and own.compounding != "continuous" and own.kind != "par"
    }
    if not gaps:
        return None
    worst = max(gaps, key=gaps.__getitem__)
    compounding = str(stated[worst].compounding)
    which = "The yields" if len(gaps) == len(stated) else labels(gaps)
    return (
        f"{which} were kept as quoted ({described({m: stated[m] for m in gaps})}), up to "
        f"{100 * gaps[worst]:.0f} bp from the continuously compounded ones that models take; "
        f"compounding={compounding!r} {CONVERTS}"
    ), bool(bills and others) or bool(gaps[worst] > _MATTERS)


def doubt_of_extension(old: Conventions, new: Conventions) -> str | None:
    """The sentence for newer yields that are not quoted, or not converted, as the older are."""

    def is_alone_converted(one: Convention, other: Convention) -> bool:
        return one.converted_from not in (None, "par") and other.compounding is None

    for months, own in new.items():
        pair = old.get(months, UNSTATED), own
        if own.contradicts(pair[0]) or is_alone_converted(*pair) or is_alone_converted(*pair[::-1]):
            return (
                f"The old {labels([months])} has {pair[0]}, and the new one {own}; read both with "
                "their compounding, and bootstrap both or neither."
            )
    return None


def _compounding_of_each(stated: Conventions, given: str) -> dict[float, str]:
    """The maturities to convert. Bills beside other yields have a basis of their own."""
    bills = [months for months, own in stated.items() if own.compounding == "discount"]
    if given != "discount":
        own_basis = dict.fromkeys(bills if len(bills) < len(stated) else [], "discount")
        return dict.fromkeys(stated, given) | own_basis
    if bills := bills or [months for months in stated if months <= LONGEST_BILL]:
        return dict.fromkeys(bills, given)
    raise InputError(
        f"compounding='discount' is for bills of up to a year, and these are {labels(stated)}"
    )


def _in_words(compounding: str) -> str:
    return _WORDS.get(compounding, f"{compounding} compounding")
