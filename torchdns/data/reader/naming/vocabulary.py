"""What the words around a maturity say about a series. All are matched in lower case."""

import re


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{words})\b")


OTHER_QUANTITIES = _any_of(
    r"inflation(?! (?:index|link|protect|adjust))|cpi|ppi|hicp|pce|gdp|unemployment|payrolls?"
    r"|growth|money supply|ago|earlier|lag(?:ged)?|(?:moving|rolling|trailing) \w+|momentum"
    r"|(?:total|excess) returns?|cds|yoy"
)
# Only when they stand alone: "13-week bill, auction high" and "average yield" are yields.
STATISTICS = re.compile(r"high|low|max|min|range|average|avg|mean|[se]?ma|returns?")
OTHER_RATES = _any_of(r"mortgages?|loans?|lending|savings|corporates?|muni(?:cipal)?s?")
# A swap curve starts with interbank rates, so these are one kind.
SWAP_CURVE = _any_of(
    r"\w*swaps?|irs|ois|\w*ibor|sofr|sonia|estr|eonia|saron|tona|cdor|bbsw|depos?|deposits?"
    r"|fras?|futures?"
)
# Words that bills, notes and bonds of one curve may have or lack.
ORDINARY = re.compile(
    r"\w|treasur\w+|tsy|ust|t?bills?|t?notes?|t?bonds?|gov\w*|gvb|sovereign|securit\w+|benchmarks?"
    r"|gilts?|bunds?|bubills?|schatz|bobl|oats?|bt[fp]s?|bots?|jgbs?|tb|bd|dq|cmt?|tcm|bc|sr"
    r"|yields?|ylds?|ytm|rates?|interest|nominal|constant|maturit\w+|mat|tenor|term|curve|coupon"
    r"|zero|spot|par|market\w*|secondary|auctions?|discount|investment|basis|equivalent|quoted"
    r"|bank|average|avg|mid|close|last|value|index|curncy|generic|daily|weekly|monthly|annual\w*"
    r"|short|medium|long|per|cent|percent\w*|pct|pa|annum|bps?|points?|decimals?|the|of|on|at|an|in|to"
    r"|and|for|with|du|des|taux|rend\w+|obliga\w+|bon[do]?s?|letras?|tr[ée]sor|tesoro"
    r"|\w*anleihen?|zins\w*|\w*laufzeit|stats\w+|\w*[国國][債债]\w*|利回り"
)
ISSUER = re.compile(r"country|currency|ccy|issuer|area|region|rating|^land$|^pays$", re.IGNORECASE)
_COUNTRIES = (
    "us usa usd american",
    "uk gb gbr gbp british",
    "de ger deu germany german",
    "jp jpn jpy japan japanese",
    "ca can cad cdn canada canadian",
    "fr france french",
    "it ita italy italian",
    "es esp spain spanish",
    "ch che chf switzerland swiss",
    "se swe sek sweden swedish",
    "au aus aud australia australian",
    "cn chn cny china chinese",
    "eur euro ea",
)
COUNTRIES = {name: names.split()[0] for names in _COUNTRIES for name in names.split()}
