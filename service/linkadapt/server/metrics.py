"""The Prometheus metrics. No label holds a value that a caller chose."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from linkadapt.adapt.types import Decision

_LATENCY_BUCKETS_SECONDS = (
    *(5e-5, 1e-4, 2e-4, 3e-4, 4e-4, 5e-4, 7.5e-4),
    *(1e-3, 2e-3, 4e-3, 1e-2, 2.5e-2, 0.1, 1.0),
)


class Metrics:
    def __init__(self, model_version: str, detectors: tuple[str, ...]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"linkadapt_{name}", text, labels, registry=registry)

        self._calls = counter("calls", "Finished calls.", "method", "code")
        self._decisions = counter("decisions", "Decisions, by the chosen detector.", "detector")
        self._grants = counter("grants", "Grants given.", "detector", "modulation_order", "mcs")
        self._unmet = counter("unmet_targets", "Grants that miss their BLER target.", "detector")
        self._out_of_range = counter(
            "out_of_range", "Channels outside a predictor's training range.", "detector"
        )
        self._latency = Histogram(
            "linkadapt_call_duration_seconds",
            "Time in the handler.",
            ["method"],
            buckets=_LATENCY_BUCKETS_SECONDS,
            registry=registry,
        )
        model = Gauge("linkadapt_model_info", "The bundle in use.", ["version"], registry=registry)
        model.labels(model_version).set(1)
        # A series that starts at 0 lets rate() see its first event.
        for metric in (self._decisions, self._unmet, self._out_of_range):
            for detector in detectors:
                metric.labels(detector)

    def count_call(self, method: str, code: str, seconds: float) -> None:
        self._calls.labels(method, code).inc()
        self._latency.labels(method).observe(seconds)

    def count_decision(self, decision: Decision) -> None:
        self._decisions.labels(decision.detector).inc()
        for grant in decision.grants:
            self._grants.labels(decision.detector, grant.modulation_order, grant.mcs_index).inc()
            if not grant.target_met:
                self._unmet.labels(decision.detector).inc()
        for candidate in decision.candidates:
            if candidate.out_of_range:
                self._out_of_range.labels(candidate.detector).inc()
