# Arbitrage-free Nelson-Siegel. The time step comes from the dates.
model:
  name: afns
