# For train: a climb to watch, from the two-step estimate to the peak in short steps of L-BFGS.
model:
  name: dns
starts: 1
optimizer:
  class_path: torch.optim.LBFGS
  init_args:
    max_iter: 2
    history_size: 50
    line_search_fn: strong_wolfe
    tolerance_grad: 1.0e-12
    tolerance_change: 1.0e-15
