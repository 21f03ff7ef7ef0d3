# The model of the Insurance Capital Standard's rate shocks. Fit it to zero yields, with --start 2010.
resample: week
model:
  name: dns
  transition: diagonal
  lowest_root: 0
  noise: common
