"""How much a training job simulates and trains, by size."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from linkadapt.arrays import Complex
from linkadapt.model.features.kinds import LINEAR_KINDS, FeatureKind
from linkadapt.model.predictor.allocation_bmdr import CALIBRATED_SAMPLES
from linkadapt.offline.runner import generator
from linkadapt.offline.training.groups import NUM_PRBS
from linkadapt.offline.training.shards import ChannelPool, Shard


@dataclass(frozen=True)
class Size:
    """The work for one network."""

    label_shards: int
    label_groups: int  # in a shard of 4-layer groups
    label_draws: int
    calibration_shards: int
    calibration_draws: int  # for each allocation
    link_shards: int
    link_groups: int
    steps: int
    hidden: tuple[int, ...]
    # Up to 4 layers: a network of these widths instead, trained for twice the steps.
    lean_hidden: tuple[int, ...] = ()


SIZES = {
    "quick": Size(4, 800, 16, 8, 768, 4, 3, 600, (32, 16)),
    "small": Size(16, 800, 16, 16, 1536, 6, 8, 1_500, (32, 16)),
    "medium": Size(32, 1000, 32, 24, 3072, 12, 12, 5_000, (64, 48, 32)),
    "full": Size(200, 1500, 64, 80, 12_288, 30, 12, 24_000, (128, 64, 48)),
    "lean": Size(200, 1500, 64, 80, 12_288, 30, 12, 24_000, (128, 64, 48), (48, 32, 24)),
}
_POOL_SNAPSHOTS = 128
# Above 4 layers, plain K-best's list overflows at modulations that LMMSE still carries.
_PLAIN_BACKOFF_DB = 11.0


@dataclass(frozen=True)
class NetworkPlan:
    max_layers: int
    shards: Mapping[str, tuple[Shard, ...]]  # by purpose
    steps: int
    hidden: tuple[int, ...]


def plan_networks(
    kind: FeatureKind,
    max_layers: int,
    size: Size,
    seed: int,
    common_order: bool = False,
    channels: Complex | None = None,
    antennas: int | None = None,
) -> list[NetworkPlan]:
    """One small network for a linear detector; otherwise one up to 4 layers and one above."""
    linear = kind in LINEAR_KINDS
    spans = [(1, max_layers)] if linear or max_layers <= 4 else [(1, 4), (5, max_layers)]

    def shard(purpose: str, index: int, layers: int, shape: tuple[int, int, int]) -> Shard:
        """`shape` is (groups, samples, draws)."""
        pool = None if channels is None else _pool(channels, purpose, index, seed)
        backoff_db = _PLAIN_BACKOFF_DB if kind == "tree-by-norm" and layers > 4 else 0.0
        return Shard(purpose, index, seed, layers, *shape, common_order, pool, antennas, backoff_db)

    # Calibration takes selective and flat allocations in turn, and every fourth link shard is flat.
    exact = [
        (12, CALIBRATED_SAMPLES, size.calibration_draws // CALIBRATED_SAMPLES),
        (12, 1, size.calibration_draws // 2),
    ]
    decoded = [(size.link_groups, NUM_PRBS, 192)] * 3 + [(size.link_groups, 1, 2048)]
    plans = []
    for low, high in spans:
        counts = partial(_layer_counts, low, high, linear=linear)
        # Groups of more layers give more rows each, and cost more.
        share = 0.3 if linear else 0.5 if low > 4 else 1.0
        shards = {
            "labels": tuple(
                shard("labels", i, n, (size.label_groups * 4 // max(n, 4), 4, size.label_draws))
                for i, n in enumerate(counts(share * size.label_shards))
            ),
            "calibration": tuple(
                shard("calibration", 2 * i + flat, n, exact[flat])
                for i, n in enumerate(counts(size.calibration_shards / 2))
                for flat in (0, 1)
            ),
            "link": tuple(
                shard("link", i, n, decoded[i % 4]) for i, n in enumerate(counts(size.link_shards))
            ),
        }
        steps, hidden = (size.steps // 6, (16, 16)) if linear else (size.steps, size.hidden)
        if size.lean_hidden and high <= 4 and not linear:
            steps, hidden = 2 * steps, size.lean_hidden
        plans.append(NetworkPlan(high, shards, max(steps, 200), hidden))
    return plans


def _layer_counts(low: int, high: int, shards: float, linear: bool) -> list[int]:
    """The layers of each shard. The largest groups are the hardest to learn, and get the most."""
    counts = np.arange(low, high + 1)
    weights = 1 / counts.clip(4) if linear else np.where(counts == high, 3.0, 1.0) * counts
    quantiles = (np.arange(max(round(shards), 4)) + 0.5) / max(round(shards), 4)
    chosen = counts[np.searchsorted(np.cumsum(weights) / weights.sum(), quantiles)]
    chosen[0] = low
    return [int(count) for count in chosen]


def _pool(channels: Complex, purpose: str, index: int, seed: int) -> ChannelPool:
    """A shard's share of a user's channels. Every fifth snapshot is kept for calibration."""
    snapshots = np.arange(len(channels))
    if len(channels) >= 5:
        snapshots = snapshots[(snapshots % 5 == 4) == (purpose == "calibration")]
    chosen = generator(seed, "pool", purpose, index).permutation(snapshots)[:_POOL_SNAPSHOTS]
    samples = np.unique(np.linspace(0, channels.shape[1] - 1, NUM_PRBS).round().astype(int))
    return ChannelPool(channels[np.ix_(chosen, samples)])
