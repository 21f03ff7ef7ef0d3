"""One model by EM, by gradient descent and by Gibbs sampling.

python examples/estimators.py [YIELDS.csv]
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import torchdns as td

out = Path("runs/estimators")
out.mkdir(parents=True, exist_ok=True)
simulated = td.demo_panel(160).select(maturities=["3M", "1Y", "2Y", "3Y", "7Y", "10Y", "30Y"])
panel = td.read_yields(sys.argv[1]) if sys.argv[1:] else simulated

# With starts=1 each begins at the two-step estimate. By default, "mle" also searches further.
methods = {
    "mle": {},
    "em": {},
    "gradient-descent": {"max_iterations": 500},
    "gibbs": {"draws": 500},
}
results = {
    method: td.fit(td.DynamicNelsonSiegel(panel.maturities), panel, method, starts=1, **options)
    for method, options in methods.items()
}

table = {
    method: {
        "log-likelihood": round(result.log_likelihood, 2),
        "iterations": len(result.trace) - 1,
        "converged": result.converged,
        "decay": round(result.parameters.at["decay", "estimate"], 4),
        "its error": round(result.parameters.at["decay", "std_error"], 4),
    }
    for method, result in results.items()
}
print(pd.DataFrame(table).T.to_string())

figure = Figure(figsize=(9.6, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
best = max(result.log_likelihood for result in results.values())
for method in ("mle", "em", "gradient-descent"):
    left.semilogy((best - results[method].trace[:60]).clip(1e-4), label=method)
left.set(xlabel="iteration", ylabel="log-likelihood below the best")
left.legend()
right.hist(results["gibbs"].draws["decay"].ravel(), 40, alpha=0.6, label="Gibbs draws")
right.axvline(table["mle"]["decay"], color="black", label="maximum likelihood")
right.set(xlabel="decay, per month", yticks=[])
right.legend()
figure.savefig(out / "estimators.png")
