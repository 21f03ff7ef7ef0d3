# The model to forecast with. It needs no setting, and takes its time step from the dates.
model:
  name: adaptive
