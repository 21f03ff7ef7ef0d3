"""The words in a book's cells, as `words_of` gives them: sides, types, and labels of rows."""

import re


def _signs(held: str, owed: str) -> dict[str, int]:
    return dict.fromkeys(held.split(), 1) | dict.fromkeys(owed.split(), -1)


#: A whole cell without its spaces, and the sign that it gives.
SIDES = _signs(
    """asset assets held long buy bought purchase receive receiver received receivable receivables
    rec receipt receipts in inflow inflows cashin incoming income premium premiums contribution
    contributions lend
    aktiva aktiv forderung forderungen kauf einzahlung einnahme einnahmen eingang
    actif actifs achat acheteur encaissement creance activo activos compra cobro ingreso entrada
    ativo ativos recebimento attivo attivita acquisto entrata activa koop bezitting
    tillgang tillgangar kop aktywa kupno актив активы покупка
    資産 買 買い 受取 资产 買入 买入 多头 자산 매수""",
    """liability liabilities liab short sell sold sale pay payer paid payable payables out outflow
    outflows cashout outgoing outgo owed benefit benefits claim claims expense expenses borrow
    passiva passiv verbindlichkeit verbindlichkeiten verpflichtung verkauf auszahlung ausgabe
    ausgaben ausgang passif passifs vente vendeur decaissement dette pasivo pasivos venta pago
    egreso salida passivo passivos venda saida passivita vendita uscita verkoop verplichting
    verplichtingen skuld skulder salj pasywa sprzedaz пассив пассивы продажа
    負債 売 売り 支払 负债 賣出 卖出 空头 부채 매도""",
)
#: A letter means something only beside its opposite: L is long beside S, and owed beside A.
LETTERS = [_signs(*pair) for pair in ("al", "ls", "bs", "rp", "ap", "io", "kv", "cv", "av")]


def _among(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{words})\b")


#: What does not pay fixed amounts, as a name or a type may say it.
NOT_FIXED = {
    "floating": _among(
        r"float\w*|frns?|flt|fltg|variable?|variabel|variabile|flottante?|flotante|sofr|euribor"
        "|libor|sonia"
    ),
    "linked to an index": _among(
        r"tips|linkers?|linked|inflation\w*|infl|indexed|indexee?|indexiert|cpi|rpi|ilb|oate?i"
    ),
    "perpetual": _among("perp|perpetual"),
}
#: The same, in words that count only in a column of types, since issuers' names have them too.
OTHER_INSTRUMENTS = _among(
    r"equity|equities|stocks?|shares?|aktien?|options?|swaps?|swaptions?|irs|cds|futures?"
    r"|forwards?|fx|derivatives?|warrants?|etf|convertibles?|amorti[sz]\w+|annuity|sinking|mbs|abs"
    r"|cmbs|cmo|clo|mortgages?|step"
)
#: A type that is made of these alone changes nothing.
PLAIN = re.compile(
    r"(?:(?:fixed|fix|fest|fixe|fijo|income|rate|bonds?|bnd|notes?|bills?|t|tbill|bullet|zero|zcb"
    r"|coupons?|strips?|discount|government|govt?|sovereign|treasury|treasuries|ust|us|gilts?|bunds?"
    r"|corporate|corp|agency|municipal|muni|covered|supranational|senior|conventional|nominal"
    r"|straight|vanilla|plain|cash|money|market|collateral|and|margins|portfolio|holding|principal"
    r"|interest|redemption|maturity|flow|cashflow|anleihe|staatsanleihe|pfandbrief|obligation|bono)"
    r"(?: |$))+"
)
CASH = _among(
    "cash(?! flow)|money market|^us dollar$|^euro$|kasse|bargeld|liquiditat|liquidites|tresorerie"
    "|efectivo|caja"
)
NO_COUPON = _among("zero|zcb|strips?|bills?|tbill|discount|nullkupon")
TOTAL = re.compile(
    r"(?:grand |sub ?|net )?(?:totals?|totale|totaal|sum|summe|gesamt|gesamtsumme|zwischensumme"
    r"|somme|suma|合計|合计)(?: (?:assets|liabilities|portfolio|bonds|cash flows?))?"
)
LIKE_A_TOTAL = _among(r"(?:sub)?totals?|sum|summe|gesamt\w*")
#: The label of a line that is about the book, and not part of it.
SUMMARY = _among(
    r"^(?:source|quelle|notes?|generated|printed|exported|as of|page)"
    r"|duration|convexity|npv|pv|present value|barwert|irr|yield|discount rate|average"
    r"|mean|count|number of|rows|records|dv01|pv01|funding ratio"
)
#: A name for one of several versions of a book.
SCENARIO = _among(
    r"stress\w*|scenarios?|szenario|shock(?:ed|s)?|sensitivity|pessimistic|optimistic|adverse"
    r"|prudent|upside|downside|(?:base|best|worst|central|high|low) case|baseline"
    r"|^(?:base|(?:rates? )?(?:up|down)(?: \d+ ?(?:bps?)?)?)$"
)
#: A title with one of these is over what is held.
OF_ASSETS = _among(
    r"assets?|aktiva|actifs?|bonds?(?! issued)|holdings|investments?|receipts|receivables?|inflows"
    "|income|coupons"
)
#: Words of a title that say nothing about a side.
OF_ANY_BOOK = re.compile(
    "flows|cashflows|book|report|schedule|projections?|forecast|table|sheet|data|export|ladder"
    "|amounts?|all|net|values?|valuation|dates?|years?|months?|as|at|of|on|by|for|the|per|to"
    "|jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:tember)?"
    "|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
