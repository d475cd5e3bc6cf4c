"""Variants of uploaded windows, against blocks whose every value is known."""

from dataclasses import replace

import numpy as np
import pytest

from fl_energy.models.shape import InputShape
from fl_energy.training.synthesis.mixture import as_windows, at_real_sites
from fl_energy.training.synthesis.variants import Variants, variant_count

SHAPE = InputShape(window=4, horizon=2, past_width=3, ahead_width=2)
BLOCKS = np.random.default_rng(0).uniform(0.1, 0.6, (10, 6, 3)).astype(np.float16)
ALL = slice(None)


def variants(blocks=BLOCKS, shape=SHAPE, fixed_origins=False, count=1200):
    return Variants(blocks, shape, fixed_origins, count, seed=5)


class Teacher:
    """The last reading, plus what is known of each lead."""

    def predict(self, windows):
        past, ahead = windows.inputs(ALL)
        return past[:, -1:, :1] + ahead[..., :1]


def test_each_label_meets_its_own_inputs_whichever_the_server_picks():
    labels, picks = variants().labels_by(Teacher()), np.array([1199, 3, 512, 3, 511, 0])
    made = variants().labelled(labels, picks)
    assert labels.shape == (1200, 2) and len(np.unique(labels[:, 0])) > 1000
    np.testing.assert_allclose(made[:, 4:, 0], made[:, 3:4, 0] + made[:, 4:, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("gap", "fixed_origins", "expected"),
    [
        (0, False, {(0, 1, 2, 3, 4, 5), (6, 0, 1, 2, 3, 4), (5, 6, 0, 1, 2, 3), (4, 5, 6, 0, 1, 2)}),
        # No block holds the step in the gap, so the next one stands in for it.
        (1, False, {(0, 1, 2, 3, 5, 6), (6, 0, 1, 2, 5, 5), (5, 6, 0, 1, 3, 5), (4, 5, 6, 0, 2, 3)}),
        (0, True, {(0, 1, 2, 3, 4, 5)}),
    ],
)
def test_an_earlier_origin_gets_a_past_of_the_right_time_of_day(monkeypatch, gap, fixed_origins, expected):
    """A day has seven steps, which is longer than a window. The last column has each block's number."""
    monkeypatch.setattr("fl_energy.training.synthesis.variants._SPREADS", (0, 0))
    blocks, numbers = np.zeros((35, 6, 3), np.float16), np.arange(35)[:, None]
    blocks[..., 1], blocks[..., 2] = (numbers + np.array([0, 1, 2, 3, 4 + gap, 5 + gap])) % 7, numbers
    made = variants(blocks, replace(SHAPE, gap=gap), fixed_origins).inputs(ALL)
    since_the_blocks_start = (made[..., 1] - made[:, -1:, 2]) % 7
    assert set(map(tuple, since_the_blocks_start.tolist())) == expected


@pytest.mark.parametrize("window", [1, 2])
def test_one_short_window_is_enough(window):
    made = variants(BLOCKS[:1, : window + 2], replace(SHAPE, window=window), count=9).inputs(ALL)
    assert made.shape == (9, window + 2, 3) and np.isfinite(made).all()


def test_only_the_target_may_exceed_the_windows_and_only_up_to_its_scale():
    made = variants().inputs(ALL)
    assert (made.min(axis=(0, 1)) == BLOCKS.min(axis=(0, 1))).all()
    assert made.max(axis=(0, 1)).tolist() == [1, *BLOCKS.max(axis=(0, 1))[1:]]


def test_the_noise_on_the_target_keeps_its_mean():
    blocks = np.full_like(BLOCKS, 0.25)
    blocks[0, 0, 0] = 0
    made = variants(blocks, fixed_origins=True, count=20000).inputs(ALL)[:, 1:, 0]
    assert made.mean() == pytest.approx(0.25, rel=0.01) and made.std() > 0.05


def test_every_variant_is_of_one_of_the_clients_own_sites():
    shape, real, drawn = replace(SHAPE, site_column=1, sites=9), BLOCKS.copy(), BLOCKS.copy()
    real[:5, :, 2], real[5:, :, 2] = 2, 7
    drawn[..., 2] = np.linspace(1, 8, 10)[:, None]
    blocks = at_real_sites(drawn, as_windows(real, shape), shape)
    np.testing.assert_array_equal(blocks, real)
    assert set(map(tuple, variants(blocks, shape).inputs(ALL)[..., 2].tolist())) == {(2,) * 6, (7,) * 6}


@pytest.mark.parametrize(("each", "count"), [(0, 0), (3, 30), (9, 90), (80, 90)])
def test_labels_never_outweigh_the_windows(each, count):
    assert variant_count(BLOCKS, SHAPE, each) == count
