# For train: one adaptive model for many curves. Add --panels FILE..., or it simulates some.
# The last fifth of their common calendar picks the epoch.
panels: []
model:
  name: adaptive
validation: 0.2
batch_size: 64
patience: 20
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 0.01
trainer:
  max_epochs: 200
