# A level that does not revert to a mean.
model:
  name: dns
  level: random-walk
