# For train, beside any model file: Adam with a cosine schedule, from the two-step start.
starts: 1
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 0.05
lr_scheduler:
  class_path: torch.optim.lr_scheduler.CosineAnnealingLR
  init_args:
    T_max: 1000
trainer:
  max_epochs: 1000
