from functools import partial

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdns as td
from tests.examples import jiggle
from tests.oracles import close
from torchdns.cli.main import main
from torchdns.training import LikelihoodModule, PanelDataModule

A, B, C = td.data.demo_countries(3)
# One ends before the others, and one begins after the cut, on the first of each month.
PANELS = [
    A[-80:],
    B[-90:-30],
    td.YieldPanel(
        C.yields[-14:], C.maturities, C.dates[-14:].to_period("M").start_time, name="late"
    ),
]
ADAM = partial(torch.optim.Adam, lr=0.02)


def model():
    return jiggle(td.AdaptiveNelsonSiegel([12]), 0.2)


@pytest.mark.parametrize("validation", [18, 0.2, "2019-07"])
def test_each_curve_keeps_its_maturities_and_all_are_cut_at_one_date(validation):
    data, own = PanelDataModule(PANELS, validation), model()
    data.bind(own)
    assert [data.training_dates(sample) for sample in data.samples] == [62, 60, 0]
    densities = [own.with_maturities(p.maturities)(p.yields).log_likelihoods for p in PANELS]
    (training,), (held_out,) = data.train_dataloader(), data.val_dataloader()
    loss = LikelihoodModule(own).loss
    close(-loss(training) * training.cells, densities[0][:62].sum() + densities[1].sum())
    close(-loss(held_out) * held_out.cells, densities[0][62:].sum() + densities[2].sum())
    close(
        data.held_out_losses(own),
        [
            -densities[0][62:].mean().item() / len(A.labels),
            torch.nan,
            -densities[2].mean().item() / len(C.labels),
        ],
    )


def test_no_held_out_date_moves_the_parameters(train):
    later = [
        td.YieldPanel(
            p.yields * (1 + torch.tensor(p.dates.year >= 2020)[:, None]), p.maturities, p.dates
        )
        for p in PANELS
    ]
    first, second = (
        train(
            PanelDataModule(panels, "2020"),
            model(),
            folder,
            optimizer=ADAM,
            trainer={"max_epochs": 3},
        )
        for folder, panels in (("one", PANELS), ("other", later))
    )
    assert first.history["trace"] == second.history["trace"]


def test_results_and_logs_are_by_panel(train, tmp_path):
    module = train(PanelDataModule(PANELS, 18), model(), optimizer=ADAM, trainer={"max_epochs": 3})
    tags = EventAccumulator(str(tmp_path / "run" / "tensorboard")).Reload().Tags()["scalars"]
    assert {tag for tag in tags if tag.startswith("val_loss/")} == {
        f"val_loss/{A.name}",
        "val_loss/late",
    }
    second = module.result(1)
    assert list(second.forecast(2)) == B.labels
    assert "3 panels" in second.summary()
    close(td.load(tmp_path / "run").apply(PANELS[1]).forecast(2), second.forecast(2))


def test_a_large_pool_is_not_called_converged_on_part_of_it(train, monkeypatch):
    data = PanelDataModule(PANELS[:2])
    assert train(data, model()).result().converged
    monkeypatch.setattr("torchdns.training.data._MOST_ROWS_AT_ONCE", 100)
    result = train(data, model(), "part").result()
    assert not result.converged
    assert "not checked for a peak" in result.message


@pytest.mark.parametrize(
    ("panels", "validation", "message"),
    [
        ([A, B.resample("quarter")], 0, "is monthly and .* is quarterly"),
        ([A, B[:11]], 0, "each panel needs 12, and simulated country 2 has 11"),
        (PANELS, 2005, "write it like 2005-01"),
        (PANELS, "1990", "too few dates"),
        ([A.yields[:, :1]], "2005", "must be panels"),
    ],
)
def test_refusals(panels, validation, message):
    with pytest.raises(td.InputError, match=message):
        PanelDataModule(panels, validation).bind(model())


def test_only_the_adaptive_model_carries_over(small_panel):
    with pytest.raises(td.InputError, match="belong to one curve"):
        td.fit(td.DynamicNelsonSiegel(small_panel.maturities), small_panel, "two-step").apply(A)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, panel in {"a": A, "b": B, "c": C, "q": C.resample("quarter")}.items():
        panel.to_frame().to_csv(f"{name}.csv")

    def command(text):
        return main(text.split()), "".join(capsys.readouterr())

    return command


def test_the_command_trains_on_files_and_forecasts_another(run):
    options = "--config global --end 2015 --trainer.max_epochs 2 --no_report"
    assert run(f"train --panels a.csv b.csv {options} --out run")[0] == 0
    assert pd.read_csv("run/panels.csv")["last"].tolist() == ["2015-12-31"] * 2
    assert run("forecast run --data c.csv --out c-ahead.csv")[0] == 0
    own = td.load("run").model.with_maturities(C.maturities)
    close(pd.read_csv("c-ahead.csv")["mean"], own.forecast(C.yields, 12).mean.flatten())
    assert (
        "q.csv is quarterly, but the model was fitted to monthly"
        in run("forecast run --data q.csv")[1]
    )

    resume = "--ckpt_path run/checkpoints/last.ckpt --trainer.max_epochs 3"
    assert run(f"train --config run/config.yaml {resume}")[0] == 0
    assert len(td.load("run").trace) == 3


def test_without_files_it_says_that_the_countries_are_simulated(run):
    code, text = run("train --panels --trainer.max_epochs 1 --no_report")
    assert (code, "12 simulated countries" in text) == (0, True)


def test_one_curves_run_tells_newer_yields_from_another_curve(run):
    A[:-6].to_frame().to_csv("old.csv")
    A[-9:].to_frame().to_csv("new.csv")
    (A.to_frame() + 2).to_csv("neighbour.csv")
    assert run("fit old.csv --model adaptive --no_report --out run")[0] == 0
    assert "old.csv and new.csv" in run("forecast run --data new.csv")[1]
    assert "this curve alone" in run("forecast run --data neighbour.csv")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--panels a.csv q.csv", "resample them"),
        ("--panels a.csv a.csv", "twice"),
        ("--panels a.csv b.csv --model dns", "needs --model adaptive"),
        ("a.csv b.csv --config global", "put them all after --panels"),
        ("--panels a.csv b.csv --end 1980", "a.csv: no date lies"),
    ],
)
def test_the_commands_refusals(run, options, message):
    code, text = run(f"train {options}")
    assert (code, message in text) == (1, True)
