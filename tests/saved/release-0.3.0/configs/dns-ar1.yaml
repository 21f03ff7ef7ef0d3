# Noise that persists from date to date, as real pricing errors do.
model:
  name: dns
  noise: ar1
