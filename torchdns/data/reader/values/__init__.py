"""Stage 4: the cells become yields in percent, on one grid of dates and maturities."""
