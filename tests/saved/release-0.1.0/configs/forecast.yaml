# The best forecaster of those in docs/forecasting.md.
model:
  name: dns
  noise: ar1
  level: random-walk
random_walk_weight: 0.5
