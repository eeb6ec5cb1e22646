"""The metrics that count grants and feedback. They are plain numbers here, and become Prometheus
series when they are scraped: a call of its client for each grant would take a fifth of a slot."""

import math
import threading
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from operator import itemgetter

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily
from prometheus_client.utils import floatToGoString

from linkadapt.arrays import dtype_of
from linkadapt.cell.cell import AppliedFeedback
from linkadapt.cell.reported import ReportedPusch
from linkadapt.checks import MAX_ROUNDS
from linkadapt.columns import HOST_SIDE, MAP_SIDE, NO_SIDE
from linkadapt.decided import DecidedGroup
from linkadapt.decision.grants import GRANT_FIELDS

_OFFSETS_DB = (-12, -9, -6, -4, -3, -2, -1, 0, 1, 2, 3, 6, math.inf)  # the buckets' tops
_COUNTED = ("modulation_order", "mcs_index", "target_met", "is_probe")
_counted_of = itemgetter(*map(GRANT_FIELDS.index, _COUNTED))
_SPENDING = dtype_of(ReportedPusch)[
    ["side", "num_prbs", "data_res_per_prb", "tbs_bits", "harq_round", "ack"]
]
_SIDE_NAMES = {MAP_SIDE: "maps", HOST_SIDE: "host"}


@dataclass(slots=True)
class _Spending:
    """Of the reported transmissions of one side of the A/B test, or of neither."""

    delivered_bits: int = 0
    spent_res: int = 0
    rounds: Counter[tuple[int, bool]] = field(default_factory=Counter)  # by round and ACK


@dataclass(slots=True)
class _Tally:
    """Of one detector. The fields in `_COUNTERS` are metrics as they are."""

    decisions: int = 0
    unmet_targets: int = 0
    out_of_range: int = 0
    probes: int = 0
    promised_nacks: float = 0.0
    unmendable_nacks: float = 0.0
    offset_sum_db: float = 0.0
    acks: int = 0
    nacks: int = 0
    grants: Counter[tuple[int, int]] = field(default_factory=Counter)  # by order and MCS index
    offsets: list[int] = field(default_factory=lambda: [0] * len(_OFFSETS_DB))  # in each bucket


_COUNTERS = {
    "decisions": "Decisions, by the chosen detector.",
    "unmet_targets": "Grants that miss their BLER target.",
    "out_of_range": "Channels outside a predictor's training range.",
    "probes": "Grants that tried a bolder MCS.",
    "promised_nacks": "The NACKs that the grants with feedback were allowed.",
    "unmendable_nacks": "The NACKs that no MCS would have mended, as inferred.",
}


class Tallies:
    """Serves any number of threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tallies = defaultdict[str, _Tally](_Tally)
        self._measurements = 0
        self._maps = 0
        self._spending = {side: _Spending() for side in (NO_SIDE, *_SIDE_NAMES)}

    def show(self, detectors: Sequence[str]) -> None:
        """A series that starts at 0 lets rate() see its first event."""
        with self._lock:
            for detector in detectors:
                self._tallies.setdefault(detector, _Tally())

    def count_decisions(self, decisions: Iterable[DecidedGroup]) -> None:
        with self._lock:
            for decided in decisions:
                tally = self._tallies[decided.detector]
                tally.decisions += 1
                for order, mcs_index, target_met, is_probe in map(_counted_of, decided.grants):
                    tally.grants[order, mcs_index] += 1
                    tally.unmet_targets += not target_met
                    tally.probes += is_probe
                for detector in decided.out_of_range_for:
                    self._tallies[detector].out_of_range += 1

    def count_maps(self, count: int) -> None:
        with self._lock:
            self._maps += count

    def count_feedback(self, applied: AppliedFeedback) -> None:
        with self._lock:
            self._measurements += applied.num_measurements
            reported = applied.reported.view(_SPENDING).tolist()
            for side, num_prbs, res_per_prb, tbs_bits, harq_round, ack in reported:
                if num_prbs:
                    spending = self._spending[side]
                    spending.spent_res += num_prbs * res_per_prb
                    spending.delivered_bits += ack * tbs_bits
                    spending.rounds[harq_round, ack] += 1
            for detector, ack, lost, promised_nacks, offset_db in applied.crcs.tolist():
                tally = self._tallies[applied.detectors[detector]]
                if ack:
                    tally.acks += 1
                else:
                    tally.nacks += 1
                    tally.unmendable_nacks += lost
                tally.promised_nacks += promised_nacks
                tally.offsets[bisect_left(_OFFSETS_DB, offset_db)] += 1
                tally.offset_sum_db += offset_db

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            tallies = {
                detector: replace(tally, grants=tally.grants.copy(), offsets=tally.offsets.copy())
                for detector, tally in self._tallies.items()
            }
            measurements = self._measurements
            maps = self._maps
            spending = [*_in_all(list(self._spending.values())), *_by_side(self._spending)]
        yield from spending
        for name, text in _COUNTERS.items():
            counter = CounterMetricFamily(f"linkadapt_{name}", text, labels=["detector"])
            for detector, tally in tallies.items():
                counter.add_metric([detector], getattr(tally, name))
            yield counter
        text = "Measured SINRs that were applied."
        yield CounterMetricFamily("linkadapt_sinr_measurements", text, measurements)
        yield CounterMetricFamily("linkadapt_maps", "MCS maps that were sent.", maps)
        yield from (series(tallies) for series in (_grants, _feedback, _offsets))


def _in_all(sides: Sequence[_Spending]) -> Iterator[Metric]:
    text = "The bits of the blocks that decoded."
    bits = sum(side.delivered_bits for side in sides)
    yield CounterMetricFamily("linkadapt_delivered_bits", text, bits)
    text = "The resource elements of all reported rounds, for each UE."
    spent_res = sum(side.spent_res for side in sides)
    yield CounterMetricFamily("linkadapt_spent_resource_elements", text, spent_res)
    text = "Reported transmissions, by their HARQ round from 0."
    counter = CounterMetricFamily("linkadapt_rounds", text, labels=["round", "outcome"])
    for harq_round in range(MAX_ROUNDS):
        for outcome, ack in (("ack", True), ("nack", False)):
            count = sum(side.rounds[harq_round, ack] for side in sides)
            counter.add_metric([str(harq_round), outcome], count)
    yield counter


def _by_side(sides: Mapping[int, _Spending]) -> Iterator[Metric]:
    text = "The bits of followed UEs' blocks that decoded, by whose turn it was."
    bits = CounterMetricFamily("linkadapt_side_delivered_bits", text, labels=["side"])
    text = "The resource elements of all their rounds."
    spent = CounterMetricFamily("linkadapt_side_spent_resource_elements", text, labels=["side"])
    text = "Their first rounds."
    blocks = CounterMetricFamily("linkadapt_side_blocks", text, labels=["side", "outcome"])
    for side, name in _SIDE_NAMES.items():
        bits.add_metric([name], sides[side].delivered_bits)
        spent.add_metric([name], sides[side].spent_res)
        blocks.add_metric([name, "ack"], sides[side].rounds[0, True])
        blocks.add_metric([name, "nack"], sides[side].rounds[0, False])
    yield from (bits, spent, blocks)


def _grants(tallies: Mapping[str, _Tally]) -> Metric:
    labels = ["detector", "modulation_order", "mcs"]
    counter = CounterMetricFamily("linkadapt_grants", "Grants given.", labels=labels)
    for detector, tally in tallies.items():
        for (order, mcs_index), count in sorted(tally.grants.items()):
            counter.add_metric([detector, str(order), str(mcs_index)], count)
    return counter


def _feedback(tallies: Mapping[str, _Tally]) -> Metric:
    text = "ACKs and NACKs that were applied."
    counter = CounterMetricFamily("linkadapt_feedback", text, labels=["detector", "outcome"])
    for detector, tally in tallies.items():
        counter.add_metric([detector, "ack"], tally.acks)
        counter.add_metric([detector, "nack"], tally.nacks)
    return counter


def _offsets(tallies: Mapping[str, _Tally]) -> Metric:
    name = "linkadapt_offset_db"
    text = "The outer loop's offsets in the grants with feedback."
    histogram = Metric(name, text, "histogram")
    for detector, tally in tallies.items():
        for top_db, count in zip(_OFFSETS_DB, accumulate(tally.offsets), strict=True):
            top = floatToGoString(top_db)  # type: ignore[no-untyped-call]
            histogram.add_sample(f"{name}_bucket", {"detector": detector, "le": top}, count)
        histogram.add_sample(f"{name}_count", {"detector": detector}, sum(tally.offsets))
        histogram.add_sample(f"{name}_sum", {"detector": detector}, tally.offset_sum_db)
    return histogram
