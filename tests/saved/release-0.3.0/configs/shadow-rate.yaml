# Shadow-rate Nelson-Siegel. The bound is in percent, may be negative, or can be "estimate".
model:
  name: shadow-rate
  lower_bound: 0.0
