"""The Prometheus metrics. No label holds a value that a caller chose."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from statistics import fmean

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    Metric,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from linkadapt.learning.cell_prior import RANK_NAMES, LearntOffset
from linkadapt.server.tallies import Tallies

_SIZES = {
    "cells": "Cells that have state.",
    "ues": "UEs that have state.",
    "srs_bytes": "The size of the stored SRS reports.",
    "streams": "Open streams.",
}
# Finest around one slot at 30 kHz.
_SECONDS = (
    5e-5,
    1e-4,
    1.5e-4,
    2e-4,
    3e-4,
    4e-4,
    5e-4,
    7.5e-4,
    1e-3,
    2e-3,
    4e-3,
    1e-2,
    2.5e-2,
    0.1,
    1,
)


class Metrics(Collector):
    """`sizes` gives the cells, UEs, bytes of reports and streams, and `limits` the most of each.

    Each metric is held as a function from its labels' values to that series.
    """

    def __init__(
        self,
        sizes: Callable[[], Sequence[int]] = lambda: (0,) * 4,
        limits: Sequence[int] = (0,) * 4,
        cell_losses: Callable[[], Sequence[tuple[str, LearntOffset]]] = list,
    ) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._sizes = sizes
        self._limits = limits
        self._version = ""
        self._cell_losses = cell_losses
        self._detectors = tuple[str, ...]()
        self.tallies = Tallies()
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        counter = self._counter
        histogram = self._histogram
        self._calls = counter("calls", "Finished calls, and messages of streams.", "method", "code")
        self._latency = histogram(
            "call_duration_seconds", "Time in the server.", "method", _SECONDS
        )
        self._part_errors = counter("part_errors", "Refused parts of served messages.", "code")
        self._shed = counter("shed", "Calls, streams and groups that were not computed.", "reason")
        self._reloads = counter("reloads", "Reloads of the bundle.", "result")
        text = "Messages that `record` has left out."
        self._unrecorded = Counter("linkadapt_unrecorded", text, registry=self.registry)
        # A series that starts at 0 lets rate() see its first event.
        for reason in ("calls", "streams", "bytes", "expired"):
            self._shed(reason)
        for result in ("ok", "failed"):
            self._reloads(result)
        self._part_errors("INTERNAL")

    def _counter(self, name: str, text: str, *labels: str) -> Callable[..., Counter]:
        return cache(Counter(f"linkadapt_{name}", text, labels, registry=self.registry).labels)

    def _histogram(
        self, name: str, text: str, label: str, buckets: Sequence[float]
    ) -> Callable[..., Histogram]:
        full_name = f"linkadapt_{name}"
        return cache(
            Histogram(full_name, text, [label], registry=self.registry, buckets=buckets).labels
        )

    def collect(self) -> Iterator[Metric]:
        """The gauges and the tallies, which are read when they are scraped."""
        model = GaugeMetricFamily("linkadapt_model_info", "The bundle in use.", labels=["version"])
        model.add_metric([self._version], 1)
        limits = GaugeMetricFamily("linkadapt_limit", "What the settings allow.", labels=["of"])
        for (name, text), size, limit in zip(
            _SIZES.items(), self._sizes(), self._limits, strict=True
        ):
            yield GaugeMetricFamily(f"linkadapt_{name}", text, size)
            limits.add_metric([name], limit)
        yield from (model, limits, *self._learnt_by_cells(), *self.tallies.collect())

    def _learnt_by_cells(self) -> tuple[Metric, Metric]:
        labels = ["detector", "layers", "against"]
        tables = defaultdict(list)
        for detector, shown in self._cell_losses():
            if detector in self._detectors:
                against = "measured_sinr" if shown.key.is_measured else "estimate"
                tables[detector, RANK_NAMES[shown.key.rank_class], against].append(shown)
        text = (
            "The offset that a new UE starts from, as a mean over the cells that have learnt one."
        )
        offsets = GaugeMetricFamily("linkadapt_cell_offset_db", text, labels=labels)
        text = "The UEs that those cells have learnt from."
        ues = GaugeMetricFamily("linkadapt_cell_learnt_ues", text, labels=labels)
        for values, cells in tables.items():
            offsets.add_metric(values, fmean(shown.offset_db for shown in cells))
            ues.add_metric(values, sum(shown.num_ues for shown in cells))
        return offsets, ues

    def show_model(self, version: str, detectors: Iterable[str]) -> None:
        self._version = version
        self._detectors = tuple(detectors)
        self.tallies.show(self._detectors)

    def count_call(self, method: str, code: str, seconds: float) -> None:
        self._calls(method, code).inc()
        self._latency(method).observe(seconds)

    def count_part_error(self, code: str) -> None:
        self._part_errors(code).inc()

    def count_shed(self, reason: str) -> None:
        self._shed(reason).inc()

    def count_reload(self, ok: bool) -> None:
        self._reloads("ok" if ok else "failed").inc()

    def count_unrecorded(self, count: int) -> None:
        self._unrecorded.inc(count)
