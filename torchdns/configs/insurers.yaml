# The Insurance Capital Standard's model of rates. Fit it to zero yields, with --start 2010.
resample: week
model:
  name: dns
  transition: diagonal
  lowest_root: 0
  noise: common
