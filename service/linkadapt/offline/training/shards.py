"""A shard of training material: channels, modulations and transmissions, all from a seed."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Complex, Ints
from linkadapt.offline.link.bmdr import random_transmission
from linkadapt.offline.runner import generator
from linkadapt.offline.training.groups import (
    Groups,
    at_working_points,
    given_channels,
    modelled_channels,
    with_antennas,
)

_DRAWS_AT_ONCE = 1 << 13


@dataclass(frozen=True, repr=False)
class ChannelPool:
    """A user's channels, [snapshots, samples, antennas, layers]. They travel with the task."""

    h: Complex

    def __repr__(self) -> str:
        return f"ChannelPool({self.h.shape}, {hashlib.sha256(self.h.tobytes()).hexdigest()})"


@dataclass(frozen=True)
class Shard:
    purpose: str  # "labels", "calibration" or "link"
    index: int
    seed: int
    layers: int
    groups: int
    samples: int
    draws: int
    common_order: bool = False
    pool: ChannelPool | None = None
    antennas: int | None = None  # for a receiver that takes only this many
    backoff_db: float = 0.0

    def generator(self, use: str) -> np.random.Generator:
        return generator(self.seed, use, self.purpose, self.layers, self.samples, self.index)


class Batch(NamedTuple):
    """Groups with one modulation set. The other arrays run over all their samples."""

    groups: Ints
    orders: Ints
    h: Complex
    bits: Bits


def shard_groups(shard: Shard) -> Groups:
    """Each group's layers come in the order of their modulations, so that few sets differ."""
    rng, shape = shard.generator("groups"), (shard.groups, shard.samples, shard.layers)
    h = given_channels(shard.pool.h, *shape, rng) if shard.pool else modelled_channels(*shape, rng)
    if shard.antennas is not None:
        h = with_antennas(h, shard.antennas, rng)
    groups = at_working_points(h, shard.common_order, shard.backoff_db, rng)
    rank = groups.orders.argsort(axis=1, kind="stable")
    return Groups(np.take_along_axis(groups.h, rank[:, None, None], 3), np.sort(groups.orders))


def batch_channels(shard: Shard, groups: Groups) -> Iterator[tuple[Ints, Ints, Complex]]:
    """The `groups`, `orders` and `h` of each batch. Exported stimulus files are in this order."""
    sets, member = np.unique(groups.orders, axis=0, return_inverse=True)
    step = max(1, _DRAWS_AT_ONCE // (shard.samples * shard.draws))
    for index, orders in enumerate(sets):
        members = np.flatnonzero(member.ravel() == index)
        for start in range(0, len(members), step):
            which = members[start : start + step]
            yield which, orders, np.concatenate(groups.h[which])


def batches(shard: Shard, groups: Groups) -> Iterator[tuple[Batch, Complex]]:
    """Each batch with its received samples."""
    rng = shard.generator("draws")
    for which, orders, h in batch_channels(shard, groups):
        bits, y = random_transmission(h, orders, shard.draws, rng)
        yield Batch(which, orders, h, bits), y
