"""An epoch under Lightning's full Trainer: slower, but with its accelerators and installed callbacks."""

import logging
import warnings
from collections.abc import Iterator
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from fl_energy.models.network import Batch, Network


class _LossTotal(Callback):
    total = 0.0

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Batch, batch_index: int
    ) -> None:
        self.total += outputs["error"].item() * len(batch[2])


def run_with_trainer(model: Network, batches: Iterator[Batch]) -> float:
    """Returns the loss summed over windows."""
    # Otherwise every epoch of every client prints the Trainer's banner.
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    logging.getLogger("pytorch_lightning.utilities.rank_zero").setLevel(logging.WARNING)
    losses = _LossTotal()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        trainer = Trainer(
            max_epochs=1,
            accelerator=model.settings.accelerator,
            devices=1,
            callbacks=[losses],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(model, batches)
    return losses.total
