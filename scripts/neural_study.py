"""Held-out log-likelihood of the neural model beside the plain one, on the last fifth of the dates.

The neural model trains on the first three fifths, and the fourth picks its epoch, with the
settings of configs/neural.yaml. The plain model is fitted to all four.

python scripts/neural_study.py [YIELDS.csv ...]
"""

import sys
import tempfile
from functools import partial

import torch

import torchdns as td
from torchdns.training import LikelihoodModule, PanelDataModule, make_trainer

if __name__ == "__main__":
    print("| panel | held-out dates | plain | neural |\n|---|--:|--:|--:|")
    for panel in [td.read_yields(file) for file in sys.argv[1:]] or [td.demo_panel()]:
        known = panel[: len(panel) * 4 // 5]
        plain = td.fit(td.DynamicNelsonSiegel(panel.maturities), known).model
        neural = td.NeuralNelsonSiegel(panel.maturities)
        module = LikelihoodModule(neural, partial(torch.optim.Adam, lr=0.003), patience=30)
        with tempfile.TemporaryDirectory() as folder:
            trainer = make_trainer(folder, enable_progress_bar=False, logger=False)
            trainer.fit(module, PanelDataModule(known, validation=0.25))
        scores = [
            model(panel.yields).log_likelihoods[len(known) :].sum() for model in (plain, neural)
        ]
        print(f"| {panel.name} | {len(panel) - len(known)} | {scores[0]:.1f} | {scores[1]:.1f} |")
