"""Train Dynamic Nelson-Siegel with Lightning. Copy this file and make it yours.

python scripts/train.py [YIELDS.csv]
"""

import sys
import time
from functools import partial

import torch

import torchdns as td
from torchdns.training import LikelihoodModule, PanelDataModule, make_trainer

if __name__ == "__main__":
    panel = td.read_yields(sys.argv[1:]) if sys.argv[1:] else td.demo_panel()
    folder = time.strftime("runs/script-%Y%m%d-%H%M%S")

    module = LikelihoodModule(
        td.DynamicNelsonSiegel(panel.maturities),
        optimizer=partial(torch.optim.LBFGS, max_iter=5, line_search_fn="strong_wolfe"),
        starts=1,  # Climb from the two-step estimate. Leave this out to search for higher peaks.
    )
    make_trainer(folder, max_epochs=200).fit(module, PanelDataModule(panel))

    result = module.result()
    print(result.summary())
    print(f"Saved in {result.save(folder, overwrite=True)}; try tensorboard --logdir runs")
