# One factor, the short rate. The time step comes from the dates.
model:
  name: vasicek
