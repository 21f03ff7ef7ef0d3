"""Models from their raw parameters to the kernel and back, without torch.

Torch spends several times the kernel's time on these few small matrices. The layers stay the
definition: a form serves only a model in which nothing of theirs has been changed.
"""
