"""A book's value and risk on a fitted model's curves. A `FitResult`'s methods are the way in.

| file | job |
|---|---|
| `quotes`, `fitted_bonds` | From the data to today's zero curve, and to those of paths |
| `discounting` | A curve for each side of a book, extrapolated and shifted |
| `paths` | How many paths to draw, and their quantile |
| `standards` | The insurers' standards: their models, shocks and charges |
| `sensitivities`, `assessing` | The figures |
| `result`, `text` | `Risk`, and its words |
"""
