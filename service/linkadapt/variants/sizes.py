"""What a group would roughly carry on each number of PRBs, to tell which sizes to decide in full.

Fewer PRBs concentrate a limited power, so the bits rise and fall like a saw: each MCS has a widest
allocation that still meets its target. Real decisions calibrate these curves as they come.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import (
    Doubles1D,
    Doubles2D,
    Doubles3D,
    Ints2D,
    Real,
    Records,
    Singles3D,
)
from linkadapt.channel.precoders import STANDARD_RANKS
from linkadapt.columns import NONE, GroupRow, UeRow
from linkadapt.configuration import Configuration
from linkadapt.decision.candidates import McsCandidate, add_waterfalls, list_candidates
from linkadapt.decision.grants import GrantRecord
from linkadapt.decision.mcs_tables import McsTables, TableRecord
from linkadapt.decision.retransmission import SIZED_SHARE, missing_bits
from linkadapt.decision.waterfall import upper_tail
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.awgn import snr_db_at
from linkadapt.model.curves.table import probit
from linkadapt.nr.segmentation import MAX_INFO_BITS
from linkadapt.nr.tbs import MAX_PRBS, size_on_resources
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.rows import GroupRequest, UeRequest
from linkadapt.variants.rows import Variant, rows_of
from linkadapt.variants.shortlist import Codebooks, Precoders
from linkadapt.variants.size_sinrs import sinrs_by_size

MET_BITS = 1e8  # what a target that is met is worth: more than any group carries
PRB_BITS = 1e-3  # what a PRB costs: only enough to break a tie
# The errors of the estimates that a round allows for: none, and a little either way.
_BIASES_DB = (0.0, 0.15, -0.15)
_FIRST_BIAS_DB = -0.8  # for a grant's margin, which the estimates lack until they are corrected
_CACHED_TABLES = 64  # of about 130 kB each
_SHORT_BLOCK_DB = 12.0  # over √(information bits), is what a short code block loses, by the table
_LONGEST_BLOCK_BITS = MAX_INFO_BITS[1]
_MAX_MISS_DB = 6.0  # a margin that is larger than the BMDR tells no more
_JUST_SHORT_DB = 0.01
_TELLING_BLERS = (1e-5, 0.9)
_FIRST_STD_DB = 1.5  # of a retransmission, until one of its sizes has been decided
_RESEND_GAP_DB = 2.0  # from capacity to a retransmission's target


class SizeWorth(NamedTuple):
    worth: float  # MET_BITS and the useful bits of each UE that meets its target, less the misses
    num_prbs: int


class _Curves(NamedTuple):
    """The first three have a column for each MCS candidate, up to a multiple of LANES."""

    tbs_bits: Singles3D  # [UEs, PRBs + 1, candidates]
    needed_db: Singles3D  # the effective SINR that meets the target, or infinity in a spare column
    mcs_indices: Ints2D  # [UEs, candidates]
    buffer_bits: Doubles1D  # [UEs]
    sinrs_db: Doubles2D  # [UEs, PRBs + 1]
    corrections_db: Doubles2D  # the same shape, and NaN at a size that has not been decided
    size_worth: Doubles1D  # [PRBs + 1]: what its PRBs cost, or −∞ if the size is not to be had
    failure_prbs: Doubles1D  # [UEs]
    # Where that is above 0: the BLER is Q((SINR − needed_db) / std_db + limit_probit).
    std_db: Doubles1D
    limit_probit: Doubles1D


def failure_prbs(ue: UeRequest, group: GroupRequest) -> float:
    """What it costs if a retransmission with `harq` fails: one more grant and small round, or after
    the last round the whole block. 0 for any other UE."""
    if ue.harq is None or ue.resend is None:
        return 0.0
    is_last = ue.earlier_rounds + 1 == ue.max_rounds
    again_prbs = ue.resend.history.first_prbs * (1.0 if is_last else SIZED_SHARE)
    return again_prbs + ue.round_cost_res / group.data_res_per_prb


class SizeEstimates:
    """For one choice of a group's precoders."""

    def __init__(
        self,
        requested: SlotColumns,
        group: GroupRequest,
        codebooks: Codebooks,
        precoders: Precoders,
        near_prbs: int,
        configuration: Configuration,
    ) -> None:
        """The interference is taken as it is on `near_prbs`."""
        self.decided_sizes: list[int] = []
        tables = configuration.mcs_tables
        num_ues = group.num_ues
        num_sizes = group.num_prbs + 1
        width = -(-max(len(tables.rows[ue.table]) for ue in group.ues) // LANES) * LANES
        size_worth = np.full(num_sizes, -np.inf)
        sizes = np.array(group.sizes)
        size_worth[sizes] = -PRB_BITS * sizes
        self._curves = curves = _Curves(
            tbs_bits=np.zeros((num_ues, num_sizes, width), np.float32),
            needed_db=np.full((num_ues, num_sizes, width), np.inf, np.float32),
            mcs_indices=np.zeros((num_ues, width), np.int64),
            buffer_bits=np.array([ue.buffer_bits for ue in group.ues]),
            sinrs_db=sinrs_by_size(
                codebooks.ports, codebooks.on_ports(precoders), near_prbs, group.num_prbs
            ),
            corrections_db=np.full((num_ues, num_sizes), np.nan),
            size_worth=size_worth,
            failure_prbs=np.array([failure_prbs(ue, group) for ue in group.ues]),
            std_db=np.full(num_ues, _FIRST_STD_DB),
            limit_probit=np.array([probit(min(ue.most_bler, 0.5)) for ue in group.ues]),
        )
        groups, ues = rows_of(requested, [Variant(group.request, group.num_prbs, precoders)])
        ues["buffer_bits"] = math.inf
        candidates = list_candidates(groups, ues, tables.records)
        add_waterfalls(candidates, configuration.tables.cer)
        for index, (ue, place) in enumerate(zip(group.ues, precoders, strict=True)):
            layers = ue.num_layers if place == NONE else STANDARD_RANKS[place]
            if ue.resend is None or requested.histories is None:
                blocks = _blocks_by_size(tables, ue.table, layers, group.data_res_per_prb)
                _fill_first_round(groups, ues, index, candidates, blocks, curves)
                continue
            data_res = np.arange(num_sizes) * group.data_res_per_prb - ue.reserved_res
            missing = missing_bits(requested.histories, configuration.tables.cer)[ue.harq_history]
            efficiency = np.minimum(missing / (np.maximum(data_res, 1) * layers), 30)
            curves.needed_db[index, :, 0] = 10 * np.log10(2**efficiency - 1) + _RESEND_GAP_DB
            curves.tbs_bits[index, :, 0] = ue.resend.history.tbs_bits

    def best_sizes(self) -> list[SizeWorth]:
        """For each bias, the best of the sizes that have not been decided."""
        return [SizeWorth(worth, int(size)) for worth, size in _best_sizes(self._curves).tolist()]

    def correct(self, num_prbs: int, grants: Records[GrantRecord]) -> None:
        """So that each UE's estimate has the room that its grant has."""
        self.decided_sizes.append(num_prbs)
        _correct(self._curves, num_prbs, grants)


@lru_cache(_CACHED_TABLES)
def _blocks_by_size(tables: McsTables, table: int, layers: int, data_res_per_prb: int) -> Real:
    return _list_blocks(tables.records, table, layers, data_res_per_prb)


@kernel
def _list_blocks(
    tables: Records[TableRecord], table: int, layers: int, data_res_per_prb: int
) -> Doubles3D:
    """[MAX_PRBS + 1, MCS index, (TBS, what so short a block loses in dB)]. No PRBs count as one."""
    rows = tables[table]
    blocks = np.empty((MAX_PRBS + 1, rows.num_rows, 2))
    for num_prbs in range(MAX_PRBS + 1):
        for index in range(rows.num_rows):
            rate = rows.code_rates[index]
            order = rows.orders[index]
            tbs_bits = size_on_resources(max(num_prbs, 1), data_res_per_prb, rate, order, layers)
            blocks[num_prbs, index, 0] = tbs_bits
            blocks[num_prbs, index, 1] = _SHORT_BLOCK_DB / math.sqrt(
                min(tbs_bits + 16, _LONGEST_BLOCK_BITS)
            )
    return blocks


@kernel
def _fill_first_round(
    groups: Records[GroupRow],
    ues: Records[UeRow],
    ue: int,
    candidates: Records[McsCandidate],
    blocks: Doubles3D,
    curves: _Curves,
) -> None:
    """One UE's part of the first three `curves`. Its `candidates` give the needs at the widest
    size. Shorter blocks need a little more, and so do those of which UCI takes a greater part."""
    group = groups[0]
    first = ues[ue].candidate_starts[0]
    end = ues[ue].candidate_starts[-1]
    widest_db = _reserved_db(group.num_prbs * group.data_res_per_prb, ues[ue].reserved_res)
    for prbs in range(group.num_prbs + 1):
        more_db = _reserved_db(prbs * group.data_res_per_prb, ues[ue].reserved_res) - widest_db
        for place in range(end - first):
            mcs = candidates[first + place]
            shorter_db = blocks[prbs, mcs.mcs_index, 1] - blocks[group.num_prbs, mcs.mcs_index, 1]
            needed_db = mcs.threshold_db + mcs.target_probit * mcs.width_db
            curves.needed_db[ue, prbs, place] = needed_db + shorter_db + more_db
            curves.tbs_bits[ue, prbs, place] = blocks[prbs, mcs.mcs_index, 0]
            curves.mcs_indices[ue, place] = mcs.mcs_index


@inline
def _reserved_db(all_res: int, reserved_res: int) -> float:
    return (
        10 * math.log10(max(all_res, 1) / max(all_res - reserved_res, 1)) if reserved_res else 0.0
    )


@kernel
def _best_sizes(curves: _Curves) -> Doubles2D:
    """[biases, (worth, PRBs)]."""
    num_ues, num_sizes = curves.sinrs_db.shape
    usable_db = np.empty((num_ues, num_sizes))
    for ue in range(num_ues):
        _interpolate(curves.corrections_db[ue], usable_db[ue])
    best = np.zeros((len(_BIASES_DB), 2))
    for bias in range(len(_BIASES_DB)):
        best[bias, 0] = -np.inf
        for prbs in range(1, num_sizes):
            worth = curves.size_worth[prbs]
            if worth == -np.inf:
                continue
            for ue in range(num_ues):
                sinr_db = curves.sinrs_db[ue, prbs] + usable_db[ue, prbs] + _BIASES_DB[bias]
                worth += _worth(curves, ue, prbs, sinr_db)
            if worth > best[bias, 0]:
                best[bias, 0] = worth
                best[bias, 1] = prbs
    return best


@inline
def _interpolate(known_db: Real, out_db: Real) -> None:
    """Linear between the sizes that are not NaN, and level beyond them."""
    last = NONE
    for size in range(len(known_db)):
        if math.isnan(known_db[size]):
            out_db[size] = _FIRST_BIAS_DB if last == NONE else known_db[last]
            continue
        slope = 0.0 if last == NONE else (known_db[size] - known_db[last]) / (size - last)
        for between in range(last + 1, size + 1):
            out_db[between] = known_db[size] - slope * (size - between)
        last = size


@inline
def _worth(curves: _Curves, ue: int, prbs: int, sinr_db: float) -> float:
    """MET_BITS and the bits that the UE has use for, or else its miss of the target in dB."""
    needed_db = curves.needed_db[ue, prbs]
    tbs_bits = curves.tbs_bits[ue, prbs]
    carried = simd.full(0.0)
    for first in range(0, len(needed_db), LANES):
        bits = simd.if_less(sinr_db, simd.load(needed_db, first), 0.0, simd.load(tbs_bits, first))
        carried = simd.maximum(carried, bits)
    most_bits = -float(simd.least(0 - carried))
    room_db = sinr_db - float(needed_db[0])
    if most_bits == 0:
        return min(room_db, 0.0)
    worth = MET_BITS + min(most_bits, float(curves.buffer_bits[ue]))
    if curves.failure_prbs[ue] > 0:
        bler = upper_tail(room_db / curves.std_db[ue] + curves.limit_probit[ue])
        worth -= PRB_BITS * bler * curves.failure_prbs[ue]
    return worth


@kernel
def _correct(curves: _Curves, num_prbs: int, grants: Records[GrantRecord]) -> None:
    curves.size_worth[num_prbs] = -np.inf
    for ue in range(len(grants)):
        if curves.failure_prbs[ue] > 0:
            usable_db = _usable_by_bler_db(curves, ue, num_prbs, grants[ue])
        else:
            usable_db = _usable_sinr_db(curves, ue, num_prbs, grants[ue])
        curves.corrections_db[ue, num_prbs] = usable_db - curves.sinrs_db[ue, num_prbs]


@inline
def _usable_by_bler_db(curves: _Curves, ue: int, num_prbs: int, grant: GrantRecord) -> float:
    """The SINR at which the curves give a retransmission with `harq` the BLER of its grant. A BLER
    near 0 or 1 only bounds that."""
    needed_db = float(curves.needed_db[ue, num_prbs, 0])
    estimated_db = curves.sinrs_db[ue, num_prbs] + _FIRST_BIAS_DB
    least_bler, most_bler = _TELLING_BLERS
    if grant.mendable_bler > most_bler:
        return float(min(estimated_db, needed_db - _FIRST_STD_DB))
    curves.std_db[ue] = math.hypot(grant.width_db, grant.forecast_std_db)
    stds = probit(max(grant.mendable_bler, least_bler)) - curves.limit_probit[ue]
    usable_db = needed_db + stds * curves.std_db[ue]
    return float(usable_db if grant.mendable_bler > least_bler else max(usable_db, estimated_db))


@inline
def _usable_sinr_db(curves: _Curves, ue: int, num_prbs: int, grant: GrantRecord) -> float:
    """The SINR at which the curves leave a UE the room that its grant has."""
    needed_db = curves.needed_db[ue, num_prbs]
    tbs_bits = curves.tbs_bits[ue, num_prbs]
    room_db = snr_db_at(grant.modulation_order, grant.bmdr + grant.bmdr_offset - grant.margin)
    room_db -= snr_db_at(grant.modulation_order, grant.required_bmdr)
    granted = 0
    for place in range(len(tbs_bits)):
        if tbs_bits[place] > 0 and curves.mcs_indices[ue, place] == grant.mcs_index:
            granted = place
    if not grant.target_met:
        return float(needed_db[granted]) + min(max(room_db, -_MAX_MISS_DB), -_JUST_SHORT_DB)
    usable_db = float(needed_db[granted]) + max(room_db, 0.0)
    if tbs_bits[granted] < curves.buffer_bits[ue]:
        for place in range(len(tbs_bits)):
            if tbs_bits[place] > tbs_bits[granted]:  # It was of use, and yet was not granted.
                usable_db = min(usable_db, float(needed_db[place]) - _JUST_SHORT_DB)
    return usable_db
