"""The Prometheus metrics. No label holds a value that a caller chose.

A slot's message updates some twenty series. The client library's counters would add a tenth to its
time, so plain numbers are kept, and turned into metrics when they are scraped.
"""

import math
import threading
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from linkadapt.adapt.engine import Applied
from linkadapt.adapt.grants import MCS_INDEX, MODULATION_ORDER, TARGET_MET
from linkadapt.adapt.group import Result

_SIZES = {
    "cells": "Cells that have state.",
    "ues": "UEs that have state.",
    "srs_bytes": "The size of the stored SRS reports.",
    "streams": "Open streams.",
}


class _Counter(dict[tuple[str | float, ...], float]):
    """By the values of its labels."""

    def __init__(self, name: str, text: str, *labels: str) -> None:
        self._name, self._text, self._labels = f"linkadapt_{name}", text, labels

    def __missing__(self, key: object) -> float:
        return 0.0

    def family(self) -> Metric:
        family = CounterMetricFamily(self._name, self._text, labels=self._labels)
        for key, value in self.items():
            family.add_metric([one if isinstance(one, str) else f"{one:g}" for one in key], value)
        return family


class _Histogram:
    def __init__(self, name: str, text: str, label: str, *bounds: float) -> None:
        self._name, self._text, self._label = f"linkadapt_{name}", text, label
        self._bounds = (*bounds, math.inf)
        # Each bucket's own count, and then the sum.
        self.series = defaultdict[str, list[float]](lambda: [0.0] * (len(self._bounds) + 1))

    def observe(self, label: str, value: float) -> None:
        numbers = self.series[label]
        numbers[bisect_left(self._bounds, value)] += 1
        numbers[-1] += value

    def family(self) -> Metric:
        family = HistogramMetricFamily(self._name, self._text, labels=[self._label])
        for label, (*counts, total) in self.series.items():
            buckets = zip(map(floatToGoString, self._bounds), accumulate(counts), strict=True)
            family.add_metric([label], list(buckets), total)
        return family


class Metrics(Collector):
    """`sizes` gives the cells, UEs, bytes of reports and streams, and `limits` the most of each."""

    def __init__(
        self,
        sizes: Callable[[], Sequence[int]] = lambda: (0,) * 4,
        limits: Sequence[int] = (0,) * 4,
    ) -> None:
        self._lock, self._sizes, self._limits, self._version = threading.Lock(), sizes, limits, ""
        self._calls = _Counter(
            "calls", "Finished calls, and messages of streams.", "method", "code"
        )
        self._latency = _Histogram(
            *("call_duration_seconds", "Time in the server.", "method"),
            *(5e-5, 1e-4, 1.5e-4, 2e-4, 3e-4, 4e-4, 5e-4, 7.5e-4),
            *(1e-3, 2e-3, 4e-3, 1e-2, 2.5e-2, 0.1, 1.0),
        )
        self._part_errors = _Counter("part_errors", "Refused parts of served messages.", "code")
        self._shed = _Counter("shed", "Calls, streams and groups that were not computed.", "reason")
        self._decisions = _Counter("decisions", "Decisions, by the chosen detector.", "detector")
        self._grants = _Counter("grants", "Grants given.", "detector", "modulation_order", "mcs")
        self._unmet = _Counter("unmet_targets", "Grants that miss their BLER target.", "detector")
        self._out_of_range = _Counter(
            "out_of_range", "Channels outside a predictor's training range.", "detector"
        )
        self._feedback = _Counter(
            "feedback", "ACKs and NACKs that were applied.", "detector", "outcome"
        )
        self._promised = _Counter(
            "promised_nacks", "The NACKs that those grants were allowed.", "detector"
        )
        self._offsets = _Histogram(
            *("offset_db", "The outer loop's offsets in those grants.", "detector"),
            *(-12, -9, -6, -4, -3, -2, -1, 0, 1, 2, 3, 6),
        )
        self._reloads = _Counter("reloads", "Reloads of the bundle.", "result")
        # A series that starts at 0 lets rate() see its first event.
        self._shed.update({(reason,): 0 for reason in ("calls", "streams", "expired")})
        self._reloads["ok",] = self._reloads["failed",] = self._part_errors["INTERNAL",] = 0
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            kept = [one for one in vars(self).values() if isinstance(one, _Counter | _Histogram)]
            families = [one.family() for one in kept]
        yield from families
        model = GaugeMetricFamily("linkadapt_model_info", "The bundle in use.", labels=["version"])
        model.add_metric([self._version], 1)
        limits = GaugeMetricFamily("linkadapt_limit", "What the settings allow.", labels=["of"])
        for (name, text), size, limit in zip(
            _SIZES.items(), self._sizes(), self._limits, strict=True
        ):
            yield GaugeMetricFamily(f"linkadapt_{name}", text, size)
            limits.add_metric([name], limit)
        yield from (model, limits)

    def show_model(self, version: str, detectors: Iterable[str]) -> None:
        with self._lock:
            self._version = version
            for detector in detectors:
                for counter in (self._decisions, self._unmet, self._out_of_range, self._promised):
                    counter[detector,] += 0
                for outcome in ("ack", "nack"):
                    self._feedback[detector, outcome] += 0

    def count_call(self, method: str, code: str, seconds: float) -> None:
        with self._lock:
            self._calls[method, code] += 1
            self._latency.observe(method, seconds)

    def count_part_error(self, code: str) -> None:
        with self._lock:
            self._part_errors[code,] += 1

    def count_shed(self, reason: str) -> None:
        with self._lock:
            self._shed[reason,] += 1

    def count_reload(self, ok: bool) -> None:
        with self._lock:
            self._reloads["ok" if ok else "failed",] += 1

    def count_decision(self, result: Result) -> None:
        detector = result.detector
        with self._lock:
            self._decisions[detector,] += 1
            for row in result.rows:
                self._grants[detector, row[MODULATION_ORDER], row[MCS_INDEX]] += 1
                if not row[TARGET_MET]:
                    self._unmet[detector,] += 1
            for place, outside in enumerate(result.out_of_range):
                if outside:
                    self._out_of_range[result.group.plan.receivers[place].name,] += 1

    def count_feedback(self, applied: Iterable[Applied]) -> None:
        with self._lock:
            for detector, (_, offset_db, target, _, _, predicted), ack in applied:
                self._feedback[detector, "ack" if ack else "nack"] += 1
                # A grant that could not meet its target said so, and promised its predicted BLER.
                self._promised[detector,] += target if target > predicted else predicted
                self._offsets.observe(detector, offset_db)
