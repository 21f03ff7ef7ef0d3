# A second curvature, for curves that reach 20 years and more.
model:
  name: svensson
  second_hump: longer
