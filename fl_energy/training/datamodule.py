"""A site's windows for Lightning's Trainer."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import pandas as pd
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.data.windows.windows import Windows
from fl_energy.errors import InputError
from fl_energy.models.lightning_steps import Batch
from fl_energy.models.networks.network import batch_of


class WindowDataset(Dataset[Batch]):
    def __init__(self, windows: Windows) -> None:
        self._windows = windows

    def __len__(self) -> int:
        return len(self._windows)

    def __getitem__(self, index: int) -> Batch:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Batch]:
        return list(zip(*batch_of(self._windows, np.asarray(indices)), strict=True))


class SiteDataModule(LightningDataModule):
    """Batches are `past, ahead, targets`, all scaled. `predict` runs over the test period, in order of time."""

    def __init__(
        self, site: PreparedSite, batch_size: int, windows_at: Callable[[np.ndarray], Windows] | None = None
    ) -> None:
        """`windows_at` gives a model its own kind of windows for the site's origins."""
        super().__init__()
        self._site, self.batch_size, self._windows_at = site, batch_size, windows_at or site.features.windows.at

    def _dataset(self, period: Windows) -> WindowDataset:
        return WindowDataset(self._windows_at(period.origins))

    @property
    def test_origins(self) -> pd.DatetimeIndex:
        return self._site.features.timing(self._site.test.origins).issued

    def unscale(self, values: Tensor) -> Tensor:
        """Forecasts or targets in the data's unit. Where the level changes, give a whole period's, in order."""
        site = self._site
        unscaled = cast(Tensor, site.features.profile.target.unscale(cast(np.ndarray, values)))
        periods = [site.features.level_at(one.origins) for one in (site.test, site.validation, site.train)]
        if all((levels == 1).all() for levels in periods):
            return unscaled
        levels = next((one for one in periods if (len(one),) == values.shape[:1]), None)
        if levels is None:
            raise InputError(
                "This site changes its level, so each window has a scale of its own. Give the values of a whole "
                f"period in order of time, such as the {len(site.test)} windows of the test."
            )
        levels = levels.reshape(-1, *[1] * (values.ndim - 1))
        return unscaled * (values.new_tensor(levels) if isinstance(values, Tensor) else levels)

    def train_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self._dataset(self._site.train), batch_size=self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self._dataset(self._site.validation), batch_size=self.batch_size)

    def test_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self._dataset(self._site.test), batch_size=self.batch_size)

    def predict_dataloader(self) -> DataLoader[Batch]:
        return self.test_dataloader()
