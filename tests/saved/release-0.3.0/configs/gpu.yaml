# For train, on every GPU of a node. It has not been run on a GPU: see docs/training.md.
# Windows let GPUs share one panel. They only approximate its likelihood, which picks the epoch.
# A plain model starts at its peak and ends there, so add this to a model with a network.
window: 120
stride: 12
batch_size: 64
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 0.01
trainer:
  accelerator: cuda
  devices: -1
  num_nodes: 1
  strategy: ddp
  max_epochs: 500
