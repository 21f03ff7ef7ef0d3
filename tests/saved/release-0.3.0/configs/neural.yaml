# For train: a GRU drives the means and volatilities. The last fifth of the dates picks the epoch.
model:
  name: neural
  hidden_size: 8
validation: 0.2
patience: 30
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 0.003
trainer:
  max_epochs: 500
