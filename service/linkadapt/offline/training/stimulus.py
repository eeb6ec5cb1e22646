"""Training for a receiver that Python cannot call: stimulus files out, LLR files back.

docs/own-detector.md has the layouts.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from linkadapt.arrays import Bits, Real
from linkadapt.errors import InvalidInputError
from linkadapt.files.storage import write_arrays, write_bytes
from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.stored import FORMAT_VERSION, Provenance
from linkadapt.offline.link.detectors import LlrScales, checked_llrs, in_nats
from linkadapt.offline.runner import Result, Runner, read_result
from linkadapt.offline.training.groups import Groups
from linkadapt.offline.training.labels import labels_from
from linkadapt.offline.training.link_error import decode_trials
from linkadapt.offline.training.llr_scale import DetectedBits, find_llr_scales
from linkadapt.offline.training.plans import NetworkPlan
from linkadapt.offline.training.probe import check_llrs
from linkadapt.offline.training.shards import Batch, Shard, batch_channels, batches, shard_groups
from linkadapt.offline.training.stimulus_index import write_index

LlrType = Literal["float32", "int8", "int16"]


def _all_shards(plans: Sequence[NetworkPlan]) -> list[Shard]:
    return [shard for plan in plans for own in plan.shards.values() for shard in own]


def _stem(shard: Shard) -> str:
    return f"{shard.purpose}-{shard.layers}-{shard.index:03}"


def _groups(shard: Shard) -> Result:
    groups = shard_groups(shard)
    return {"h": groups.h, "orders": groups.orders}


def export_stimulus(
    runner: Runner, plans: Sequence[NetworkPlan], out: Path, made: Provenance
) -> int:
    """Returns the number of stimulus files."""
    if any(out.glob("*.llr")):
        raise InvalidInputError(str(out), "holds LLRs of an earlier stimulus: use another folder")
    shards = _all_shards(plans)
    for shard, path in zip(shards, runner.map("groups", _groups, shards), strict=True):
        groups, blocks, bits = Groups(**read_result(path)), [], []
        for batch, y in batches(shard, groups):
            header = [FORMAT_VERSION, len(batch.h), shard.draws, *batch.h.shape[1:], *batch.orders]
            blocks += [
                np.array(header, "<u4"),
                batch.h.astype("<c8"),
                y.swapaxes(1, 2).astype("<c8"),
            ]
            bits.append(batch.bits.ravel())
        write_bytes(out / f"{_stem(shard)}.stim", b"".join(block.tobytes() for block in blocks))
        sent = {"h": groups.h, "orders": groups.orders, "bits": np.packbits(np.concatenate(bits))}
        write_arrays(out / "sent" / f"{_stem(shard)}.npz", sent)
    write_index(out, plans, made)
    return len(shards)


@dataclass(frozen=True)
class ReturnedLlrs:
    """The `train.LlrSource` of a folder in which every .stim file has its .llr file."""

    folder: Path
    llr_type: LlrType
    scale: float  # as the user gave it
    llr_scales: LlrScales = field(default_factory=dict)  # as they were found, on top of that

    def check_complete(self, plans: Sequence[NetworkPlan]) -> None:
        shards = _all_shards(plans)
        missing = [shard for shard in shards if not self._path(shard).is_file()]
        if missing:
            cause = f"is missing ({len(missing)} of {len(shards)} LLR files are)"
            raise InvalidInputError(str(self._path(missing[0])), cause)

    def with_found_scales(self, plans: Sequence[NetworkPlan]) -> "ReturnedLlrs":
        shards = [shard for plan in plans for shard in plan.shards["labels"]]
        detected = (
            DetectedBits(batch.h, batch.orders, batch.bits, llrs)
            for shard in shards
            for batch, llrs in self._read_unscaled(shard)[1]
        )
        return replace(self, llr_scales=find_llr_scales(str(self.folder), detected))

    def labels(self, runner: Runner, shards: Sequence[Shard]) -> list[Path]:
        return runner.map_here(
            shards[0].purpose, lambda key: labels_from(*self._read(key[0])), self._keys(shards)
        )

    def link(self, runner: Runner, shards: Sequence[Shard], base: Bundle) -> list[Path]:
        table, keys = base.table.uncorrected(), self._keys(shards, base.manifest.table.sha256)
        return runner.map_here(
            "link", lambda key: decode_trials(key[0], self._read(key[0])[1], table), keys
        )

    def _path(self, shard: Shard) -> Path:
        return self.folder / f"{_stem(shard)}.llr"

    def _keys(self, shards: Sequence[Shard], extra: str = "") -> list[tuple[Shard, str]]:
        reading = f"{self.llr_type} {self.scale} {self.llr_scales} {extra}"
        return [
            (s, hashlib.sha256(self._path(s).read_bytes()).hexdigest() + reading) for s in shards
        ]

    def _read(self, shard: Shard) -> tuple[Groups, Iterator[tuple[Batch, Real]]]:
        groups, unscaled = self._read_unscaled(shard)
        return groups, (
            (batch, in_nats(llrs, batch.orders, self.llr_scales)) for batch, llrs in unscaled
        )

    def _read_unscaled(self, shard: Shard) -> tuple[Groups, Iterator[tuple[Batch, Real]]]:
        path, sent = self._path(shard), read_result(self.folder / "sent" / f"{_stem(shard)}.npz")
        groups, dtype = Groups(sent["h"], sent["orders"]), np.dtype(self.llr_type).newbyteorder("<")
        count = int(groups.orders.sum()) * shard.samples * shard.draws
        if (size := path.stat().st_size) != count * dtype.itemsize:
            cause = f"has {size} bytes, not the {count * dtype.itemsize} of {count} {dtype} LLRs"
            raise InvalidInputError(str(path), cause)
        llrs = checked_llrs(np.fromfile(path, dtype) * np.float32(self.scale), str(path))
        return groups, self._batches(shard, groups, np.unpackbits(sent["bits"]), llrs)

    def _batches(
        self, shard: Shard, groups: Groups, bits: Bits, llrs: Real
    ) -> Iterator[tuple[Batch, Real]]:
        start, path = 0, self._path(shard)
        for which, orders, h in batch_channels(shard, groups):
            shape = (len(h), int(orders.sum()), shard.draws)
            end = start + math.prod(shape)
            sent = bits[start:end].reshape(shape)
            own = llrs[start:end].reshape(len(h), shard.draws, -1).swapaxes(1, 2)
            check_llrs(str(path), own, sent, h, orders)
            yield Batch(which, orders, h, sent), own
            start = end
