"""Reading a book of fixed cash flows, as its owner keeps it.

`reading` takes a table through `choices` and `layouts`; `asides`, `periods` and `times`; `rows` and
`headings`; `sides` and `money`. Then come `payments`, with `overlaps` and `blanks`, or `nominals`
and `holdings`. The words that they know are in `headers` and `words`.
"""

from torchdns.data.books.reading import read_cash_flows

__all__ = ["read_cash_flows"]
