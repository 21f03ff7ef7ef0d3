# Vasicek with AR(1) noise, and one basis point of white noise on top.
model:
  name: correlated-vasicek
  white_noise_std: 0.01
