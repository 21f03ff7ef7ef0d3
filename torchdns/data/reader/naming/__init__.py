"""Stage 3: the series get their maturities, and one curve is chosen from them."""
