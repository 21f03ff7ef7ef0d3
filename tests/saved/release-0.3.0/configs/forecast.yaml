# The best forecaster with fixed variances. The adaptive model beats it: see docs/forecasting.md.
model:
  name: dns
  noise: ar1
  level: random-walk
random_walk_weight: 0.5
