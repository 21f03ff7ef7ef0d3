"""The headers of a book: those that are used, those that are harmless, and those that are not."""

import re

from torchdns.data.bonds.reading import TERMS
from torchdns.data.reader.ledger import IGNORE, Known, words_of

CURRENCIES = (
    "usd|eur|gbp|jpy|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|ron|rub|cny|cnh|rmb|hkd|sgd|twd|krw"
    "|inr|idr|myr|thb|brl|mxn|clp|zar|ils|aed|sar|ngn|kes|isk"
)
SCALES = {
    "thousands": "k|000s?|thousands?|tsd|tausend|teur|keur|kusd|milliers|miles",
    "millions": "m|mm|mn|mln|mio|millions?|millionen|millones|meur|musd",
    "billions": "bn|billions?|mrd",
}
UNIT = f"(?:in|en|{CURRENCIES}|{'|'.join(SCALES.values())}){{0,3}}"
QUALITY = (
    "(?:expected|projected|estimated|undiscounted|annual|yearly|monthly|future|scheduled|gross"
    "|bestestimate|contractual|nominal){0,3}"
)
_CASH_FLOW = "cashflows?|cfs?|flows?|zahlungsstrom|flux|flujos?|fluxos?|flusso|kasstroom"
_SUM = f"{_CASH_FLOW}|amounts?|amt|payments?|payouts?|size|value|paid|due|income"
COSTS = "expenses?|commissions?"
_TO_RUN = "(?:ahead|to(?:maturity|run|payment))?"


def _money(names: str) -> str:
    """Also with what may stand around them, as in "Expected benefit payments EUR m"."""
    return f"{QUALITY}(?:total)?(?:{names})(?:{_SUM})?{UNIT}"


def subject_of(header: str) -> str:
    """What a header is about: "Gross claims paid (EUR)" and "Claim (PV)" are about one thing."""
    name = words_of(re.sub(r"[(\[].*?[)\]]", "", header)).replace(" ", "")
    return re.sub(f"^{QUALITY}(.+?)s?(?:{_SUM})?{UNIT}$", r"\1", name)


def _time(unit: str, others: str) -> str:
    before = "(?:projection|proj|time|term|tenor|maturity|payment|calendar|remaining|t)?(?:in)?"
    return f"{before}(?:{unit}){_TO_RUN}|{others}"


#: For each field, patterns for its header without spaces and signs, the best first.
FIELDS = {
    **TERMS,
    "name": (),
    "bond": (
        "name|position|label|item|instrument|description",
        *TERMS["bond"],
        "(?:long|asset|holding|position|issuer)name|securitydescription|security|nom|nombre|naam",
        "(?:asset|position|trade|deal|contract)id|issuer|asset",
    ),
    "date": (
        f"(?:pay|payment|{_CASH_FLOW}|value|liability|benefit)date|zahlungs(?:datum|termin)",
        "dates?|datum|when|time|t|fecha|data|dato|日付|日期",
        "period|periode",
    ),
    "months": (_time("months?", "monate?|mois|mes(?:es)?|maand"),),
    "years": (_time("years?|yrs?", "jahre?|ann[ée]es?|a[ñn]os?|ann[oi]|jaar|år|年度?"),),
    "days": (_time("days", "tage|jours|d[ií]as"),),
    "maturity": (
        *TERMS["maturity"],
        "term|tenor|(?:rest)?laufzeit|(?:time|term)tomaturity|ttm|remaining(?:term|maturity|life)"
        "|finalmaturity|enddate|expiry|f(?:ä|ae)lligkeitsdatum|endf(?:ä|ae)lligkeit|scadenza"
        "|maturit[ée]|dated[ée]ch[ée]ance",
    ),
    "coupon": (
        "(?:annual|fixed)?(?:coupon|cpn|[ck]up[oó][nm]|cedola)(?:rate)?(?:pa|perannum|bps?)?",
        "(?:interest|fixed)?rate(?:pa)?|zinssatz|taux",
    ),
    "amount": (
        _money(f"amounts?|amt|(?:net)?(?:{_CASH_FLOW})|betrag|montant|importe|importo|bedrag|金額"),
        _money("payments?|net|value|total|zahlung(?:en)?|valor|monto"),
    ),
    "assets": (
        _money(
            "assets?|(?:cash)?inflows?|cashin|receipts?|receive|receivables?|income|aktiva|actifs?|activos?"
            "|einzahlung(?:en)?|einnahmen|encaissements?|ingresos|cobros|entrate"
        ),
    ),
    "liabilities": (
        _money(
            "liabilit(?:y|ies)|liab|(?:cash)?outflows?|cashout|outgo|pay|payables?|obligations"
            "|disbursements?|passiva|passifs?|pasivos?|verbindlichkeiten|verpflichtungen"
            "|auszahlung(?:en)?|ausgaben|d[ée]caissements?|egresos|uscite|verplichtingen"
        ),
    ),
    "benefits": (
        _money(
            "(?:pension|death|maturity|annuity)?benefits?|claims?|pensions?|annuities"
            f"|{COSTS}|surrenders?|leistungen|renten|prestations|uitkeringen"
        ),
    ),
    "premiums": (_money("premiums?|contributions?|beitr(?:ä|ae)ge|pr(?:ä|ae)mien|cotisations"),),
    "interest": (
        _money("interests?|zinsen|int[ée]r[êe]ts?|intereses|coupons|coupon(?:amount|payment)"),
    ),
    "principal": (_money("principal(?:repayment)?|repayments?|tilgung|amorti[sz]ation"),),
    "nominal": (
        "(?:nominal|(?:current)?(?:face|par)|nenn)(?:value|val|amount|amt|held|wert|betrag)?"
        f"{UNIT}|nominale|val(?:eur|ore?)nominale?",
        f"(?:notional(?:value|amount|amt)?|nocional|holdings?){UNIT}",
    ),
    "units": (
        "(?:units?|quantity|qty|shares|bonds)(?:held)?|(?:number|num|no|n)(?:of)?(?:bonds|units)"
        "|positionsize|st(?:ü|ue)ck(?:zahl)?|anzahl|menge|quantit[éeàa]|cantidad|quantidade|aantal",
    ),
    "side": (
        "side|direction|dir|sign|assetorliability|assetliability|al|longshort|ls|buysell|bs"
        "|payreceive|payrec|inout|(?:position|trade|balancesheet)side|(?:bilanz)?seite|richtung"
        "|sens|lado|sentido|verso|kaufverkauf|achatvente|compraventa|売買|方向",
    ),
    "type": (
        "(?:asset|security|sec|secmain|secsub|instrument|bond|coupon|cpn|rate|interest|product"
        "|holding|position|cashflow|cf|flow|payment|transaction|trade|liability)?"
        "(?:type|typ|kind|class|category)|art|tipo|nature|gattung|fixedfloat(?:ing)?|leg",
    ),
    "currency": (
        "(?:market|local|issue|payment)?(?:currency|ccy|curr|crncy)(?:code)?|w(?:ä|ae)hrung|devise"
        "|moneda|moeda|valuta",
    ),
    "market_value": (f"(?:base)?(?:market|mkt|fair)val(?:ue)?{UNIT}|mv|marktwert|kurswert",),
    IGNORE: (),
}
TIMES = ("date", "months", "years", "days", "maturity")
#: What the columns of a table of payments add to it: their sign, and whether they are owed.
PARTS = {
    "assets": (1, False),
    "liabilities": (-1, True),
    "benefits": (-1, True),
    "premiums": (1, True),
    "interest": (1, None),
    "principal": (1, None),
}
AMOUNTS = ("amount", *PARTS, "nominal")
PAID = f"{_CASH_FLOW}|cash flows?|payments?"

_ONE = r"1(?:[.,]0*)?|100(?:[.,]0*)?%"
_MULTIPLY = ("units", "to multiply them by it")
_CODES = Known("(?:id|isin|cusip|sedol|figi|wkn|code|ref|reference)$|^(?:no|nr)$")
# Under "Fund A" or "Account fee", numbers may be amounts.
_LABELS = Known(
    "id|isin|cusip|sedol|figi|wkn|ticker|symbol|code|name|description|label|issuer"
    "|counterparty|sector|industry|nace|country|region|location|exchange|ratings?|moodys?|fitch"
    "|seniority|portfolio|book|desk|trader|account|fund|entity|comments?|notes?|remarks?|source"
    "|currency|bucket|bemerkung|kommentar|emittent|land",
    cells="text",
)
FIGURES = Known(
    "yield|ytm|ytw|ytc|duration|convexity|dv01|pv01|bpv|oas|pv|npv|present value|discount(?:ed)?"
    "|df|cum|cumulative|(?:market|mkt|book|fair) val(?:ue)?|accrued|pnl|(?:spot|zero) rate"
    "|barwert|rendite"
)
_PAST_DATES = Known(
    "as of|asof|trade|purchase|settle(?:ment)?|valuation|report(?:ing)?|issue|dated|accrual"
    "|effective|start|pricing|acquisition|stichtag",
    cells="date",
)
_FACTORS = Known(
    "factor|multiplier|scale|ratio|fx|exchange rate",
    "a factor of the amounts",
    _ONE,
    "number",
    _MULTIPLY,
)

#: What is known of the other columns of a table of bonds. The first that fits counts.
OF_BONDS = (
    FIGURES,
    Known(
        "float(?:er|ing)?|frn|margin|reset|ref(?:erence)? (?:rate|index)|rate index|^index$",
        "the terms of a floating rate, and only fixed coupons are valued",
        "fixed|fix",
    ),
    Known(
        "inflation|cpi|rpi|linked|linker|indexed|indexation|index ratio",
        "a link to an index, and only fixed amounts are valued",
        "fixed|nominal",
    ),
    Known(
        "amorti[sz]\\w+|sink(?:ing|able)?|step ?up|redemption (?:price|value)|repayment",
        "a change to the payments, and only bonds that repay 100 at maturity are valued",
        r"bullet|100(?:[.,]0*)?%?",
    ),
    _FACTORS,
    _CODES,
    _LABELS,
    _PAST_DATES,
    Known("price|px|kurs|cost|weight|weighting|day ?count|(?:next|last|previous) coupon date"),
    Known(
        "coupon (?:period|interval)", "how often coupons are paid", use=("frequency", "if it is")
    ),
    Known("coupon|cpn", "a second column of coupons", cells="number"),
    Known(
        "nominal|notional|face|par|amount|quantity|qty", "a second column of amounts", "", "number"
    ),
    Known("maturity", "a second column of times", cells="date"),
)
#: The same for a table of payments.
OF_PAYMENTS = (
    FIGURES,
    Known("prob|probability|survival|weight", "a factor of the amounts", _ONE, "number", _MULTIPLY),
    _FACTORS,
    Known("freq|frequency|recurring|repeats?", "a repetition, and each row is paid once", "once|1"),
    Known(
        "coupon|cpn|kupon",
        "the coupon of bonds, whose other columns must be called 'maturity' and 'nominal'",
        cells="number",
        use=("interest", "if it holds the amounts that are paid"),
    ),
    Known("balance|outstanding|price", cells="number"),
    _PAST_DATES,
    Known(
        f"{PAID}|amounts?|(?:in|out)flows?|benefits?|claims?|expenses?|premiums?|fees?|tax(?:es)?"
        "|costs?|principal|liabilit(?:y|ies)|assets",
        "a second column of amounts, which columns can call 'assets', 'liabilities', 'benefits' "
        "or 'premiums'",
        cells="number",
    ),
    _CODES,
    _LABELS,
    Known("date|datum", "a second column of times", cells="date"),
    Known("quarter|month|week|day", "a second column of times", cells="number"),
)
#: The same for nominals without coupons, which may be bonds whose coupons were not recognised.
OF_NOMINALS = (
    *OF_BONDS,
    Known(r"\w+", "the coupons, which columns can call 'coupon'", cells="number"),
)
