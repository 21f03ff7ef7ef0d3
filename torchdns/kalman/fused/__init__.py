"""The CPU back end: the kernels behind autograd, and as torch operators."""
