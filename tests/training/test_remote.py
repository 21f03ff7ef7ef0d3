"""Checkpoints and logs at a URL, and names that MLflow would shorten."""

import re
from pathlib import Path

import fsspec
import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, Logger

import torchdns as td
from torchdns.training import AtomicCheckpointIO, PanelDataModule, ResultSaver, make_trainer
from torchdns.training.callbacks import _distinct


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield f"memory://bucket/{tmp_path.name}"
    assert not list(Path().glob("memory*"))


def test_checkpoints_are_saved_removed_and_resumed_at_a_url(train, url):
    saver = ModelCheckpoint(url, "{epoch}", monitor="train_loss")
    first = train(trainer={"max_epochs": 2, "callbacks": saver, "logger": CSVLogger(f"{url}/log")})
    names = {Path(path).name for path in fsspec.filesystem("memory").find(url)}
    assert names == {"epoch=1.ckpt", "metrics.csv", "hparams.yaml"}
    first.trainer.test(first, first.data, ckpt_path="best", verbose=False)
    assert first.trainer.ckpt_path == f"{url}/epoch=1.ckpt"
    resumed = train(folder="next", ckpt_path=saver.best_model_path, trainer={"max_epochs": 3})
    whole = train(folder="whole", trainer={"max_epochs": 3})
    assert resumed.history["trace"] == whole.history["trace"]


def test_what_cannot_be_reached_is_named(url):
    files = AtomicCheckpointIO()
    fsspec.filesystem("memory").pipe(f"{url}/bad.ckpt", b"PK")
    for path, reason in [
        (f"{url}/bad.ckpt", "damaged"),
        (f"{url}/none.ckpt", "no such checkpoint"),
        (Path(url), "not a Path"),
    ]:
        with pytest.raises(td.InputError, match=reason):
            files.load_checkpoint(path)
    for use in (make_trainer, ResultSaver, lambda path: files.save_checkpoint({}, Path(path))):
        with pytest.raises(td.InputError, match="is a URL"):
            use(url)


def as_in_mlflow(name):
    return re.sub("[^a-zA-Z0-9_/. -]+", "", name)


class Shortening(Logger):
    name, version = "shortening", 0

    def __init__(self):
        super().__init__()
        self.values = {}

    def log_hyperparams(self, settings):
        pass

    def log_metrics(self, metrics, step=None):
        self.values |= {as_in_mlflow(name): value for name, value in metrics.items()}


def test_panels_with_names_in_other_scripts_keep_their_own_losses(train):
    panels = [td.demo_panel(48, seed=seed) for seed in range(3)]
    for panel, name in zip(panels, ["日本.csv", "中国.csv", "us.csv"], strict=True):
        panel.name = name
    data, logger = PanelDataModule(panels, validation=6), Shortening()
    train(
        data, td.DynamicNelsonSiegel(data.maturities), trainer={"max_epochs": 1, "logger": logger}
    )
    losses = {name: loss for name, loss in logger.values.items() if name.startswith("val_loss/")}
    assert list(losses) == ["val_loss/.csv 1", "val_loss/.csv 2", "val_loss/us.csv"]
    assert len(set(losses.values())) == 3


@pytest.mark.parametrize(
    "names", [["a", "a", "a 1"], ["日本"], ["日本/a", "中国/b"], ["x/物価,level", "x/金利,level"]]
)
def test_shortened_names_are_distinct_and_have_no_blank_part(names):
    short = [as_in_mlflow(name) for name in _distinct(names)]
    assert len(set(short)) == len(names)
    assert all(part.strip() for name in short for part in name.split("/"))
