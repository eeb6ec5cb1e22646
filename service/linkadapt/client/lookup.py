"""Reads one UE's MCS map. docs/maps.md has the equations, and `deploy/cpp/src/map.h` is the same
in C++."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

from linkadapt.client.soft_bits import SoftBits, logistic_bler
from linkadapt.nr.tbs import allows_transform_precoding
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.values import UCI_SHARES, MappedMcs

_EARLY_SLOTS = 64  # before a map's own slot, from which it serves
_MOST_SINR_GAIN = 1.5
_STEP_STDS = 4.0  # beyond which a fall of the SINR is no chance,
_LEAST_STD_DB = 0.25  # at this deviation or more
# A SINR further from the expected one, or a failure below the second, is of a missed grant.
_STRAY_DB = 12.0
_UNDECODABLE_DB = -7.0
_MOST_RATE_WITH_UCI = 0.94  # A receiver need not try 0.95 or more (TS 38.214 clause 5.1.3).
_SIZED_SHARE = 0.3  # as in `decision.retransmission`
_MOST_TBS_RES_PER_PRB = 156  # TS 38.214 clause 6.1.4.2
_TBS_ROUNDING = 1 / 40  # the most that its CRC and its rounding take from a TBS


class Measurement(NamedTuple):
    slot: int
    sinr_db: float
    is_failure: bool
    num_prbs: int  # 0 if it is not known
    num_layers: int  # likewise


class FailedRound(NamedTuple):
    mcs_index: int  # Only the first round's counts.
    sinr_db: float  # as measured
    num_prbs: int
    num_layers: int  # 0 for the best rank's
    reserved_res: int


class _Link(NamedTuple):
    """The fields of `McsMapEntry`, between two widths."""

    sinr_db: float
    std_db: float
    margin_stds: float
    reported_sinr_db: float
    nearest: pb.McsMapEntry


class _Move(NamedTuple):
    """What a slot does to every entry."""

    shift_db: float
    std_db: float  # of the forecast
    is_probing: bool


class HeldMap:
    def __init__(self, message: pb.McsMap) -> None:
        self._map = message
        self._by_rank: dict[int, list[pb.McsMapEntry]] = {}
        for entry in message.entries:
            self._by_rank.setdefault(entry.num_layers, []).append(entry)
        self._measured_slot = 0
        self._surprise_db: float | None = None  # the newest measurement, over the expected one
        self._probe_slot: int | None = None

    def take_in(self, measured: Measurement) -> None:
        """It counts if it is newer than all that the map knew."""
        held = self._map
        is_new = held.level_slot < measured.slot < held.expiry_slot
        if not (held.takes_sinr and is_new) or measured.slot < self._measured_slot:
            return
        num_prbs = measured.num_prbs or held.num_prbs
        link = self._link(measured.num_layers, num_prbs)
        if link is None or (measured.is_failure and measured.sinr_db < _UNDECODABLE_DB):
            return
        expected_db = link.reported_sinr_db + _by_place(held.place_sinr_db, measured.slot)
        expected_db += _along(held.ages_slots, held.forecast_db, measured.slot - held.level_slot)
        if abs(measured.sinr_db - expected_db) <= _STRAY_DB:
            self._measured_slot = measured.slot
            self._surprise_db = measured.sinr_db - expected_db

    def lookup(
        self, slot: int, num_prbs: int, num_layers: int, buffer_bytes: int, reserved_res: int
    ) -> MappedMcs | None:
        """The arguments are those of `SlotStream.lookup`, with 0 for None."""
        held = self._map
        if not self._is_valid(slot):
            return None
        if self._probe_slot is None:
            self._probe_slot = slot
        move = self._move(slot)
        most_prbs = num_prbs or held.num_prbs
        if not buffer_bytes:
            return self._mcs(most_prbs, num_layers, reserved_res, move)
        res_per_prb = min(held.data_res_per_prb, _MOST_TBS_RES_PER_PRB)
        prb_bits = 8 * buffer_bytes / (1 - _TBS_ROUNDING) / res_per_prb
        fewest_prbs = min(reserved_res // held.data_res_per_prb + 1, most_prbs)
        width = fewest_prbs
        # The first width has a lower MCS than wider ones may, so the third may be below the second.
        for turn in count():
            if not (mcs := self._mcs(width, num_layers, reserved_res, move)):
                return None
            efficiency = mcs.num_layers * mcs.modulation_order * mcs.code_rate
            needed = min(math.ceil(prb_bits / efficiency), most_prbs)
            needed = max(needed, fewest_prbs if turn < 2 else width)
            while (
                held.transform_precoding
                and needed < most_prbs
                and not allows_transform_precoding(needed)
            ):
                needed += 1
            if needed == width:
                break
            width = needed
        return mcs

    def resend(
        self,
        slot: int,
        earlier: Sequence[FailedRound],
        num_prbs: int,
        num_layers: int,
        reserved_res: int,
    ) -> MappedMcs | None:
        """The size with the fewest PRBs to expect, where a failure costs one more grant and
        round. If none is safe enough, it is the safest."""
        held = self._map
        steps = held.steps
        first = earlier[0]
        if not (steps.resent_worths and first.mcs_index in steps.mcs_indices):
            return None
        step = list(steps.mcs_indices).index(first.mcs_index)
        if not self._is_valid(slot) or (soft := self._soft_bits(step, earlier)) is None:
            return None
        widest = held.entries[-1].num_prbs
        fewest, most = (1, num_prbs or widest) if held.resizable else (first.num_prbs,) * 2
        is_last = len(earlier) + 1 >= held.max_rounds
        failure_prbs = first.num_prbs * (1.0 if is_last else _SIZED_SHARE)
        failure_prbs += held.round_cost_res / held.data_res_per_prb
        move = self._move(slot)
        best = None
        least_cost = math.inf, math.inf
        for size in range(fewest, min(most, widest) + 1):
            link = self._link(num_layers or first.num_layers, size)
            data_res = size * held.data_res_per_prb - reserved_res
            is_legal = not held.transform_precoding or allows_transform_precoding(size)
            if link is None or data_res <= 0 or not is_legal:
                continue
            symbols = data_res * link.nearest.num_layers
            std_db = math.hypot(link.std_db, move.std_db)
            bler = soft.bler_after(symbols, link.sinr_db + move.shift_db, std_db)
            is_safe = bler <= held.most_resent_bler
            cost = (0.0, size + bler * failure_prbs) if is_safe else (bler, -size)
            if cost < least_cost:
                least_cost = cost
                best = size, link.nearest, symbols, bler
            if least_cost < (0.0, size + 1):
                break
        if best is None:
            return None
        size, entry, symbols, bler = best
        return MappedMcs(
            mcs_index=steps.resent_mcs_indices[step],
            modulation_order=steps.modulation_orders[step],
            code_rate=soft.needed / (symbols * steps.modulation_orders[step]),
            predicted_bler=held.unmendable_bler + (1 - held.unmendable_bler) * bler,
            num_prbs=size,
            num_layers=entry.num_layers,
            tpmi=entry.tpmi if entry.HasField("tpmi") else None,
            detector=entry.detector,
            is_probe=False,
        )

    def _soft_bits(self, step: int, earlier: Sequence[FailedRound]) -> SoftBits | None:
        """An entry's two SINRs tell how a measured one differs from that which decides a CRC."""
        held = self._map
        steps = held.steps
        soft = None
        for sent in earlier:
            link = self._link(sent.num_layers or earlier[0].num_layers, sent.num_prbs)
            all_res = sent.num_prbs * held.data_res_per_prb
            if link is None or sent.reserved_res >= all_res:
                return None
            layers = link.nearest.num_layers
            soft = soft or SoftBits(
                steps.modulation_orders[step],
                steps.code_rates[step],
                self._threshold_db(step, 0.0),
                steps.resent_worths[step],
                all_res * layers,
            )
            sinr_db = sent.sinr_db + link.sinr_db - link.reported_sinr_db
            soft.add_round((all_res - sent.reserved_res) * layers, sinr_db, link.std_db)
        return soft

    def _is_valid(self, slot: int) -> bool:
        return self._map.slot - _EARLY_SLOTS <= slot < self._map.expiry_slot

    def _move(self, slot: int) -> _Move:
        """A new SINR counts by as much as it narrows the forecast, whose deviation is σ(age):

            explained² = σ²(the slot's age) − σ²(the slots since the SINR),
            gain = explained / σ(the SINR's age) × explained / σ(the slot's age).

        The second factor is there since a small difference of two deviations is mostly chance. The
        part of a fall that chance cannot explain counts whole.
        """
        held = self._map
        ages = held.ages_slots
        shift_db = _along(ages, held.forecast_db, slot - held.level_slot)
        shift_db += _by_place(held.place_db, slot)
        std_db = _along(ages, held.forecast_std_db, slot - held.level_slot)
        if self._surprise_db is not None and slot > self._measured_slot:
            left_db = min(_along(ages, held.forecast_std_db, slot - self._measured_slot), std_db)
            then_db = _along(ages, held.forecast_std_db, self._measured_slot - held.level_slot)
            explained_db = math.sqrt(std_db**2 - left_db**2)
            gain = 0.0
            if explained_db > 0:
                gain = explained_db / max(then_db, explained_db / _MOST_SINR_GAIN)
                gain *= explained_db / std_db
            step_db = min(self._surprise_db + _STEP_STDS * max(then_db, _LEAST_STD_DB), 0.0)
            shift_db += gain * (self._surprise_db - step_db) + step_db
            std_db = left_db
        return _Move(shift_db, std_db, is_probing=slot == self._probe_slot)

    def _link(self, num_layers: int, num_prbs: int) -> _Link | None:
        """Linear in the logarithm of the width. 0 layers are the best rank's."""
        entries = self._by_rank.get(num_layers or self._map.entries[0].num_layers)
        if entries is None:
            return None
        wider = min(bisect_left([entry.num_prbs for entry in entries], num_prbs), len(entries) - 1)
        high = entries[wider]
        low = entries[max(wider - 1, 0)]
        share = 1.0
        if low.num_prbs < num_prbs < high.num_prbs:
            share = math.log(num_prbs / low.num_prbs) / math.log(high.num_prbs / low.num_prbs)
        nearest = high if share >= 0.5 else low
        if not num_layers:
            return self._link(nearest.best_num_layers, num_prbs)
        return _Link(
            sinr_db=_between(low.sinr_db, high.sinr_db, share),
            std_db=_between(low.std_db, high.std_db, share),
            margin_stds=_between(low.margin_stds, high.margin_stds, share),
            reported_sinr_db=_between(low.reported_sinr_db, high.reported_sinr_db, share),
            nearest=nearest,
        )

    def _mcs(
        self, num_prbs: int, num_layers: int, reserved_res: int, move: _Move
    ) -> MappedMcs | None:
        held = self._map
        steps = held.steps
        link = self._link(num_layers, num_prbs)
        uci_share = reserved_res / (num_prbs * held.data_res_per_prb)
        if link is None or num_prbs > held.entries[-1].num_prbs or uci_share >= 1:
            return None
        sinr_db = link.sinr_db + move.shift_db
        std_db = math.hypot(link.std_db, move.std_db)
        probe_db = link.nearest.probe_db * move.is_probing
        usable_db = sinr_db - link.margin_stds * std_db + probe_db
        step = len(steps.mcs_indices) - 1
        while step > 0 and not self._carries(step, uci_share, usable_db):
            step -= 1
        bler = logistic_bler((sinr_db - self._threshold_db(step, uci_share)) / std_db)
        return MappedMcs(
            mcs_index=steps.mcs_indices[step],
            modulation_order=steps.modulation_orders[step],
            code_rate=steps.code_rates[step],
            predicted_bler=held.unmendable_bler + (1 - held.unmendable_bler) * bler,
            num_prbs=num_prbs,
            num_layers=link.nearest.num_layers,
            tpmi=link.nearest.tpmi if link.nearest.HasField("tpmi") else None,
            detector=link.nearest.detector,
            is_probe=probe_db > 0,
        )

    def _carries(self, step: int, uci_share: float, usable_db: float) -> bool:
        if uci_share and self._map.steps.code_rates[step] > _MOST_RATE_WITH_UCI * (1 - uci_share):
            return False
        return self._threshold_db(step, uci_share) <= usable_db

    def _threshold_db(self, step: int, uci_share: float) -> float:
        below = min(int(uci_share * UCI_SHARES), UCI_SHARES - 2)
        low_db, high_db = self._map.steps.thresholds_db[step * UCI_SHARES + below :][:2]
        return _between(low_db, high_db, uci_share * UCI_SHARES - below)


def _between(low: float, high: float, share: float) -> float:
    return low + share * (high - low)


def _by_place(values: Sequence[float], slot: int) -> float:
    return values[slot % len(values)]


def _along(ages: Sequence[float], values: Sequence[float], age: int) -> float:
    """Linear between the ages, and level beyond them."""
    above = bisect_left(ages, age)
    if above in (0, len(ages)):
        return values[min(above, len(ages) - 1)]
    share = (age - ages[above - 1]) / (ages[above] - ages[above - 1])
    return _between(values[above - 1], values[above], share)
