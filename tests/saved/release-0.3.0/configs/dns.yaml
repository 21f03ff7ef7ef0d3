# Dynamic Nelson-Siegel with its defaults spelled out. Model files serve fit, train and backtest.
model:
  name: dns
  transition: full
  shocks: full
  noise: diagonal
