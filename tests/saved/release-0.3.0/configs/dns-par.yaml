# Dynamic Nelson-Siegel on par yields with half-yearly coupons, as the US Treasury quotes them.
model:
  name: dns
  quotes: par
  coupons: 2
