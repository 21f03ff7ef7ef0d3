# The model that insurers' rate shocks come from. They fit it to zero yields, with --start 2010.
resample: week
model:
  name: dns
  transition: diagonal
  lowest_root: 0
  noise: common
