"""Any `KalmanFilter`, trained on its negative log-likelihood."""

import torch
from torch import Tensor

from torchdns.estimation.estimators.likelihood import judged
from torchdns.estimation.outcome import Outcome
from torchdns.estimation.parameters import free_count
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.training.base import TrainingModule
from torchdns.training.batches import Batch
from torchdns.training.data import PanelDataModule
from torchdns.training.scoring import Likelihood


class LikelihoodModule(TrainingModule):
    """Trains `model` in place. The loss is the negative log-likelihood per observed cell.

    It logs `train_loss`, `log_likelihood`, `grad_norm` and `learning_rate`, at accepted points
    only, and `val_loss` and `test_loss`. Training ends at the best point, the start included: by
    validation loss if there is one, or else by the loss of the whole training span.

    Args:
        model: Any `KalmanFilter`.
        optimizer: Makes an optimiser from parameters, like `partial(Adam, lr=0.01)`. By default
            L-BFGS.
        lr_scheduler: Makes a scheduler from the optimiser.
        starts: Training begins at the best point of `td.fit`'s global search, unless this is 1.
        seed: For that search.
        warm_start: Begin at the model's parameters, as it always does without a `PanelDataModule`.
        patience: Stop after this many validations, or else epochs, without progress. By default 3
            for L-BFGS, else never.
        scheduler_interval: Whether the scheduler steps with each "epoch" or each optimiser "step".
        scheduler_monitor: What `ReduceLROnPlateau` watches; by default `val_loss` if there is one,
            else `train_loss`.
    """

    scoring = Likelihood()

    def loss(self, batch: Batch) -> Tensor:
        """This process's loss. The mean over processes is the whole batch's."""
        observations, inputs, scored, cells, _ = batch
        if scored is None:
            total = self.model.log_prob(observations, **inputs).sum()
        else:
            densities = self(observations, **inputs).log_likelihoods
            total = (densities * scored.to(densities.device)).sum()
        return -total / cells

    def _penalized(self, loss: Tensor, batch: Batch) -> Tensor:
        # The penalty is spread over the epoch's batches.
        share = self.step_cells * (batch.per_epoch or self.trainer.num_training_batches)
        weight = self.data.penalty_weight if self.data else 1.0
        return loss + weight * torch.as_tensor(self.model.penalty()).sum() / share

    def _step_logs(self, total: float) -> dict[str, float]:
        return {"log_likelihood": -total}

    def _judged(
        self, model: KalmanFilter, data: PanelDataModule, sample: Sample, finished: bool
    ) -> Outcome:
        trace, peaks = [*self.history["trace"]], self.history["peaks"]
        outcome = Outcome(False, self.stop_reason, trace, peaks)
        if finished and data.is_large:
            outcome.message += "; so many panels are not checked for a peak"
        elif finished and free_count(model) == free_count(model, networks=False):
            outcome = judged(model, data.training_sample(), self.stop_reason, trace, peaks)
        if data.validation:
            held_out = data.validation_piece(sample)
            total = data.totals(model, self.scoring, [held_out])[0]
            outcome.details["validation_log_likelihood"] = -float(total)
        return outcome
