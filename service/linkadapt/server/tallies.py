"""The metrics that count grants and feedback. A kernel counts a whole slot's at once, and they
become Prometheus series when they are scraped."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Annotated

import numpy as np
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily
from prometheus_client.utils import floatToGoString

from linkadapt.arrays import Ints, Record, Records, zeros
from linkadapt.decided import Decided, DecidedBatch
from linkadapt.decision.deciding import Deciding
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.request.constraints import MAX_TABLE_ROWS
from linkadapt.tracking.answers import Answer
from linkadapt.tracking.tracker import Applied

_OFFSETS_DB = np.array([-12, -9, -6, -4, -3, -2, -1, 0, 1, 2, 3, 6, np.inf])  # the buckets' tops
_MCS_INDICES = MAX_TABLE_ROWS + len(ALL_ORDERS)  # with the reserved ones


class _Tally(Record):
    """Of one detector. The fields in `_COUNTERS` are metrics as they are."""

    decisions: int
    unmet_targets: int
    out_of_range: int
    probes: int
    promised_nacks: float
    unmendable_nacks: float
    offset_sum_db: float
    acks: int
    nacks: int
    grants: Annotated[Ints, (np.int64, (len(ALL_ORDERS), _MCS_INDICES))]
    offsets: Annotated[Ints, (np.int64, (len(_OFFSETS_DB),))]  # in each bucket alone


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
        self._lock, self._tallies, self._measurements = threading.Lock(), zeros(_Tally, 0), 0
        self._names: dict[str, int] = {}  # each detector's row
        self._shown: set[str] = set()
        self._rows = lru_cache(self._new_rows)

    def show(self, detectors: Sequence[str]) -> None:
        """A series that starts at 0 lets rate() see its first event. Other detectors' names may
        come from a caller's `CellState`, and are shown only once they have had feedback."""
        with self._lock:
            self._rows(tuple(detectors))
            self._shown.update(detectors)

    def count_decisions(self, decisions: Iterable[Decided]) -> None:
        for _, run in groupby(decisions, lambda one: id(one.batch)):
            own = list(run)
            self._count(own[0].batch, own[0].place, own[-1].place + 1)

    def count_batch(self, batch: DecidedBatch) -> None:
        self._count(batch, 0, len(batch.prepared.cell_ids))

    def _count(self, batch: DecidedBatch, first: int, end: int) -> None:
        with self._lock:
            rows = self._rows(batch.prepared.detectors.names)
            _count_decisions(batch.prepared.batch, first, end, rows, self._tallies)

    def count_feedback(self, applied: Applied) -> None:
        with self._lock:
            self._measurements += applied.num_measurements
            rows = self._rows(applied.detectors)
            _count_feedback(applied.crcs, rows, self._tallies)

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            tallies, measurements = self._tallies.copy(), self._measurements
            is_used = tallies["decisions"] + tallies["acks"] + tallies["nacks"] > 0
            rows = {n: row for n, row in self._names.items() if n in self._shown or is_used[row]}
        for name, text in _COUNTERS.items():
            counter = CounterMetricFamily(f"linkadapt_{name}", text, labels=["detector"])
            for detector, row in rows.items():
                counter.add_metric([detector], tallies[name][row].item())
            yield counter
        text = "Measured SINRs that were applied."
        yield CounterMetricFamily("linkadapt_sinr_measurements", text, measurements)
        yield from (series(tallies, rows) for series in (_grants, _feedback, _offsets))

    def _new_rows(self, detectors: tuple[str, ...]) -> Ints:
        rows = [self._names.setdefault(name, len(self._names)) for name in detectors]
        wider = zeros(_Tally, len(self._names))
        wider[: len(self._tallies)] = self._tallies
        self._tallies = wider
        return np.array(rows, np.int64)


def _grants(tallies: Records[_Tally], rows: dict[str, int]) -> Metric:
    labels = ["detector", "modulation_order", "mcs"]
    counter = CounterMetricFamily("linkadapt_grants", "Grants given.", labels=labels)
    for detector, row in rows.items():
        counts = tallies["grants"][row]
        for order, mcs in np.argwhere(counts).tolist():
            counter.add_metric(
                [detector, str(ALL_ORDERS[order]), str(mcs)], counts.item(order, mcs)
            )
    return counter


def _feedback(tallies: Records[_Tally], rows: dict[str, int]) -> Metric:
    text = "ACKs and NACKs that were applied."
    counter = CounterMetricFamily("linkadapt_feedback", text, labels=["detector", "outcome"])
    for detector, row in rows.items():
        for outcome in ("ack", "nack"):
            counter.add_metric([detector, outcome], tallies[f"{outcome}s"][row].item())
    return counter


def _offsets(tallies: Records[_Tally], rows: dict[str, int]) -> Metric:
    name, text = "linkadapt_offset_db", "The outer loop's offsets in the grants with feedback."
    histogram = Metric(name, text, "histogram")
    for detector, row in rows.items():
        counts = tallies["offsets"][row].cumsum().tolist()
        for top_db, count in zip(_OFFSETS_DB.tolist(), counts, strict=True):
            top = floatToGoString(top_db)  # type: ignore[no-untyped-call]
            histogram.add_sample(f"{name}_bucket", {"detector": detector, "le": top}, count)
        histogram.add_sample(f"{name}_count", {"detector": detector}, counts[-1])
        total_db = tallies["offset_sum_db"][row].item()
        histogram.add_sample(f"{name}_sum", {"detector": detector}, total_db)
    return histogram


@one_type_kernel
def _count_decisions(
    batch: Handle[Deciding],
    first: int,
    end: int,
    rows: Ints,
    tallies: Records[_Tally],
) -> None:
    """For a batch's groups from `first` to `end`. `rows` are those of its detectors."""
    groups, choices = batch.value.plan.groups, batch.value.choices
    for index in range(first, end):
        group, chosen = groups[index], choices.chosen[index]
        own = tallies[rows[chosen]]
        own.decisions += 1
        for ue in range(group.first_ue, group.first_ue + group.num_ues):
            grant = choices.grants[chosen, ue]
            own.grants[grant.modulation_order >> 1, grant.mcs_index] += 1
            own.unmet_targets += not grant.target_met
            own.probes += grant.is_probe
        for detector, row in enumerate(rows):
            tallies[row].out_of_range += choices.out_of_range[detector, index]


@one_type_kernel
def _count_feedback(crcs: Records[Answer], rows: Ints, tallies: Records[_Tally]) -> None:
    for index in range(len(crcs)):
        crc, bucket = crcs[index], 0
        own = tallies[rows[crc.detector]]
        own.acks, own.nacks = own.acks + crc.ack, own.nacks + (not crc.ack)
        own.promised_nacks += crc.promised_nacks
        own.unmendable_nacks += 0.0 if crc.ack else crc.lost
        while crc.offset_db > _OFFSETS_DB[bucket]:
            bucket += 1
        own.offsets[bucket] += 1
        own.offset_sum_db += crc.offset_db
