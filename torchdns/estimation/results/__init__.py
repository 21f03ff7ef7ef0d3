"""`FitResult` and its kinds, and what they compute: inference, forecasts, premia, summaries."""
