# Noise that is correlated across maturities.
model:
  name: dns
  noise: full
