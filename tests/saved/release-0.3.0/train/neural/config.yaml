# Written by torchdns train
data: []
end: '1996'
maturities: 3M,2Y,5Y,30Y
model:
  name: neural
  hidden_size: 2
  freeze: {}
random_walk_weight: 0.0
starts: 1
seed: 0
overwrite: false
no_report: true
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 0.001
    betas:
    - 0.9
    - 0.999
    eps: 1.0e-08
    weight_decay: 0.0
    amsgrad: false
    maximize: false
    capturable: false
    differentiable: false
    decoupled_weight_decay: false
scheduler_interval: epoch
patience: 20
validation: 8
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  logger: false
  fast_dev_run: false
  max_epochs: 3
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_model_summary: false
  accumulate_grad_batches: 1
  inference_mode: true
  use_distributed_sampler: true
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
