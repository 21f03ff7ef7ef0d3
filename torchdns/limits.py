"""The most that a request may ask for. Each is checked before any work, and is in docs/limits.md.

They stop a slip of the keyboard from running for days. Memory is checked apart from them.
"""

#: A cap or an interval, such as `max_iterations`, costs nothing by being large.
ANY_COUNT = 2**63 - 1

# Looking ahead.
DATES = 10_000_000
PATHS = 1_000_000_000
LIST_LENGTH = 100_000

# Risk.
RISK_HORIZON = 10_000
RISK_LEVEL = 0.999999
RISK_DATES_DRAWN = 10_000_000_000

# Curves and bonds.
MATURITIES = 100_000
LIQUID_MATURITIES = 10_000
#: Of a maturity that is walked through, by coupons, by dates or by years.
YEARS = 1_000
COUPONS = 1_000
PAYMENTS = 50_000_000
SETTLEMENT_DAYS = 1_000

# Models and estimators.
BATCH = 100_000_000
COVARIATES = 10_000
HIDDEN_SIZE = 10_000
PASSES = 1_000_000
STARTS = 100_000
DESCENT_STEPS = 100_000_000
SWEEPS = 10_000_000
CHAINS = 10_000
LAGS = 1_000_000

# Simulated data, and the download.
SIMULATED_DATES = 1_000_000
SIMULATED_PANELS = 100_000
SIMULATED_QUOTES = 10_000_000
RETRIES = 1_000
