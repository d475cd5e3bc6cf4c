"""Lightning's TensorBoard logger, for one run among many in a folder."""

from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.tensorboard.summary import hparams


class FolderLogger(TensorBoardLogger):
    def __init__(self, folder: Path) -> None:
        # A dashboard that has shown an earlier attempt forgets it from step 0 on.
        super().__init__(folder, name="", version="", flush_secs=1, purge_step=0)

    @property
    def log_dir(self) -> str:
        """Lightning's own would expand a `$` in the path."""
        return self.save_dir

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """Without a list of columns, TensorBoard's table has every setting and score of every run."""
        self.experiment._get_file_writer().add_summary(hparams(params, {})[1])
        self.hparams.update(params)
