"""Train a yield-curve model with Lightning, on a GPU if one pays. Copy this file and make it yours.

python scripts/train.py [YIELDS.csv...]
python scripts/train.py YIELDS.csv --model neural --loss crps --validation 0.2 --lr 0.003
python scripts/train.py YIELDS.csv --model neural --lr 0.003 --window 120 --stride 12 --devices -1
"""

import argparse
import os
import time
from functools import partial

import torch

import torchdns as td
from torchdns.training import ForecastModule, LikelihoodModule, PanelDataModule, make_trainer

# Add your own here, such as td.with_network(td.AdaptiveNelsonSiegel(maturities), network).
MODELS = {
    "dns": td.DynamicNelsonSiegel,
    "adaptive": td.AdaptiveNelsonSiegel,
    "neural": td.NeuralNelsonSiegel,
}


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", help="joined into one curve; by default, simulated")
    parser.add_argument("--model", choices=MODELS, default="dns")
    parser.add_argument("--loss", choices=["likelihood", "crps", "log_score"], default="likelihood")
    parser.add_argument("--lr", type=float, help="Adam's rate; by default L-BFGS, on one device")
    parser.add_argument("--epochs", type=int, default=200)
    parser.add_argument("--validation", type=float, default=0, help="the share held out")
    parser.add_argument("--window", type=int, help="dates per window; GPUs share the windows")
    parser.add_argument("--stride", type=int, help="dates between windows")
    parser.add_argument("--batch_size", type=int, help="windows per step, over all devices")
    parser.add_argument("--accelerator", default="auto", help="cuda insists on the GPU")
    parser.add_argument("--devices", type=int, default=1, help="-1 takes all the GPUs")
    parser.add_argument("--out", help="the run folder; by default a new one in runs/")
    return parser.parse_args()


def main() -> None:
    options = read_options()
    # Each further device runs this script again, and must find the same folder.
    new_folder = time.strftime("runs/script-%Y%m%d-%H%M%S")
    folder = options.out or os.environ.setdefault("TORCHDNS_RUN", new_folder)
    torch.manual_seed(0)

    panel = td.read_yields(options.files) if options.files else td.demo_panel()
    data = PanelDataModule(
        panel, options.validation or 0, options.window, options.stride, options.batch_size
    )
    model = MODELS[options.model](panel.maturities)
    if options.lr is None:
        optimizer = partial(torch.optim.LBFGS, max_iter=5, line_search_fn="strong_wolfe")
    else:
        optimizer = partial(torch.optim.Adam, lr=options.lr)

    # starts=1 climbs from the two-step estimate. Leave it out to search for higher peaks.
    if options.loss == "likelihood":
        module = LikelihoodModule(model, optimizer, starts=1)
    else:
        module = ForecastModule(model, [1, 6, 12], options.loss, optimizer, starts=1)

    # It keeps a TensorBoard log, checkpoints and the best result in the folder.
    trainer = make_trainer(
        folder, max_epochs=options.epochs, accelerator=options.accelerator, devices=options.devices
    )
    trainer.fit(module, data)
    if trainer.is_global_zero:
        print(module.result().summary())
        print(f"Saved in {folder}; try tensorboard --logdir {folder}")


if __name__ == "__main__":
    main()
