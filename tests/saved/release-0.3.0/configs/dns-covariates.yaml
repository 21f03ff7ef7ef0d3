# Add --covariates FILE. Each date meets the values of the period before it.
model:
  name: dns
covariate_lag: 1
