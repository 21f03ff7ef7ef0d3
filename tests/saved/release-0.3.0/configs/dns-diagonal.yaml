# Three independent AR(1) factors.
model:
  name: dns
  transition: diagonal
  shocks: diagonal
