"""Columns and sums that follow from one cell's reported transmissions."""

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Flags, Ints, Real, Records
from linkadapt.cell.reported import ReportedPusch
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.learning.context import MAX_PERIOD_SLOTS
from linkadapt.nr.segmentation import code_block_target, transport_block
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, Allocation

Puschs = Records[ReportedPusch]
MAX_PUSCHS = 1 << 17  # that a diagnosis reads
PERIODS_SLOTS = [slots for slots in range(1, MAX_PERIOD_SLOTS + 1) if MAX_PERIOD_SLOTS % slots == 0]
_SUBBANDS = 6
_RARE_SHARE = 0.02  # of the busiest place's transmissions, below which a place counts as unused


class Totals(NamedTuple):
    transmissions: int
    first_bler: float | None
    bits_per_resource_element: float

    @classmethod
    def of(cls, puschs: Puschs) -> "Totals":
        acks = puschs["ack"][puschs["harq_round"] == 0]
        bits = int(delivered_bits(puschs).sum())
        return cls(
            transmissions=len(puschs),
            first_bler=1 - float(acks.mean()) if len(acks) else None,
            bits_per_resource_element=bits / max(int(spent_res(puschs).sum()), 1),
        )


class BlockSizes(NamedTuple):
    """Each array has an entry for each block."""

    tbs_bits: Real
    thresholds_db: Real  # the AWGN SNR at which half of such blocks decode


def first_rounds(puschs: Puschs) -> Puschs:
    is_first: Flags = puschs["harq_round"] == 0
    return puschs[is_first]


def delivered_bits(puschs: Puschs) -> Ints:
    return np.where(puschs["ack"], puschs["tbs_bits"], 0).astype(np.int64)


def spent_res(puschs: Puschs) -> Ints:
    return np.asarray(puschs["num_prbs"].astype(np.int64) * puschs["data_res_per_prb"])


def power_limit_db(puschs: Puschs) -> Real:
    """What each resource element loses to its UE's limited power."""
    return np.asarray(10 * np.log10(np.minimum(puschs["full_power_prbs"] / puschs["num_prbs"], 1)))


def by_ue(puschs: Puschs) -> Iterator[tuple[int, Puschs]]:
    """Each UE's, in their order."""
    order = np.argsort(puschs["ue_id"], kind="stable")
    ue_ids, starts = np.unique(puschs["ue_id"][order], return_index=True)
    for ue_id, places in zip(ue_ids.tolist(), np.split(order, starts[1:]), strict=False):
        yield ue_id, puschs[places]


def known_quantile(values: Real, share: float = 0.5) -> float:
    """Of those that are not NaN, or NaN."""
    known = values[~np.isnan(values)]
    return float(np.quantile(known, share)) if len(known) else math.nan


def tdd_period_slots(puschs: Puschs) -> int:
    """The shortest period with which the slots in use repeat. It is 1 for FDD."""
    slots = puschs["slot"][puschs["slot"] != NONE]
    counts = np.bincount(slots % MAX_PERIOD_SLOTS, minlength=MAX_PERIOD_SLOTS)
    is_used = counts > _RARE_SHARE * counts.max()
    return next(period for period in PERIODS_SLOTS if (np.roll(is_used, period) == is_used).all())


def subbands(puschs: Puschs) -> tuple[Ints, int]:
    """The subband of each one's middle PRB, and the PRBs of a subband."""
    ends = puschs["start_prb"] + puschs["num_prbs"]
    subband_prbs = -(-int(ends.max(initial=1)) // _SUBBANDS)
    return (puschs["start_prb"] + puschs["num_prbs"] // 2) // subband_prbs, subband_prbs


def ues_in_slot(puschs: Puschs) -> Ints:
    """How many transmit in the slot of each."""
    _, places, counts = np.unique(puschs["slot"], return_inverse=True, return_counts=True)
    return np.where(puschs["slot"] == NONE, 1, counts[places])


def block_sizes(blocks: Puschs, mcs_indices: Ints, configuration: Configuration) -> BlockSizes:
    """If they had these MCS."""
    shapes = [blocks[name].tolist() for name in ("num_prbs", "data_res_per_prb", "num_layers")]
    kinds = zip(blocks["table"].tolist(), mcs_indices.tolist(), *shapes, strict=True)
    size_of = cache(partial(_block_size, configuration))
    return BlockSizes(*np.reshape([size_of(*kind) for kind in kinds], (-1, 2)).T)


def _block_size(
    configuration: Configuration,
    table: int,
    mcs_index: int,
    num_prbs: int,
    data_res_per_prb: int,
    num_layers: int,
) -> tuple[int, float]:
    """One entry of `BlockSizes`."""
    allocation = Allocation(num_prbs, 14, 14 * SUBCARRIERS_PER_PRB - data_res_per_prb)
    block = transport_block(allocation, configuration.mcs_tables.rows[table][mcs_index], num_layers)
    cer = code_block_target(0.5, len(block.codes))
    return block.tbs_bits, configuration.bundle.table.snr_db(block.codes[0], cer)
