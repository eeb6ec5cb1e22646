"""From a study's sums to the figures that the paper reports."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student

from linkadapt.arrays import Real
from linkadapt.offline.study import link_level, tally
from linkadapt.offline.study.run import Measurements
from linkadapt.offline.study.scenario import SLOT_SECONDS
from linkadapt.offline.study.schemes import PRESETS, SCHEMES


@dataclass(frozen=True)
class Mean:
    """Over the drops, in Mbit/s for each UE. One drop gives no interval."""

    value: float
    half_interval_90: float | None


@dataclass(frozen=True)
class SchemeRow:
    alpha: float
    preset: str
    scheme: str
    arithmetic_mean: Mean
    geometric_mean: Mean
    abstract_arithmetic_mean: Mean
    abstract_geometric_mean: Mean
    ues: int
    median_codewords_per_ue: float
    ues_within_target: float
    pooled_cer: float
    # The same two over the grants that had `target_met`, and the UEs that had any.
    met_ues_within_target: float | None
    met_pooled_cer: float | None
    abstraction_error_p95: float
    abstraction_error_p99: float
    # The same for an abstraction that is exactly right: what chance alone does to so few codewords.
    chance_error_p95: float
    chance_error_p99: float
    kbest_avoided: float | None  # the hybrid's share of slots with LMMSE
    right_detector: float | None


@dataclass(frozen=True)
class LinkRow:
    """The SNR per antenna at CER 10%; None where a curve does not show it."""

    detector: str
    mapping: str
    ue: int
    mcs: int
    real_db: float | None
    abstract_db: float | None


class UeSums:
    """One α and scheme. The arrays are [drops, UEs]; a UE that never had a turn is left out."""

    def __init__(self, measured: Measurements, alpha: int, scheme: int) -> None:
        self.sums = measured.tallies["ues"][alpha, :, scheme]
        self.served = self.sums[..., tally.CODEWORDS] > 0
        self._seconds = measured.scenario.slots * SLOT_SECONDS
        # One codeword of the lowest MCS stands in for none, where a ratio or a log needs it.
        self._least_bits = 120 / 1024 * measured.scenario.codeword_bits

    def of(self, column: int) -> Real:
        return np.asarray(self.sums[self.served][:, column])

    def mbps(self, bits: Real) -> Real:
        return bits / self._seconds / 1e6

    def cer(self) -> Real:
        return self.of(tally.ERRORS) / self.of(tally.CODEWORDS)

    def abstraction_error(self, against: int = tally.BITS) -> Real:
        real = self.of(against)
        return np.asarray(
            abs(self.of(tally.ABSTRACT_BITS) - real) / np.maximum(real, self._least_bits)
        )

    def mean(self, column: int, geometric: bool) -> Mean:
        by_drop = []
        for bits, served in zip(self.sums[..., column], self.served, strict=True):
            logs = np.log(np.maximum(bits[served], self._least_bits))
            by_drop.append(self.mbps(np.exp(logs.mean()) if geometric else bits.mean()))
        if (count := len(by_drop)) == 1:
            return Mean(float(by_drop[0]), None)
        half = student.ppf(0.95, count - 1) * np.std(by_drop, ddof=1) / math.sqrt(count)
        return Mean(float(np.mean(by_drop)), float(half))


def scheme_rows(measured: Measurements) -> list[SchemeRow]:
    alphas, order = range(len(measured.scenario.alphas)), ("both", *PRESETS)
    schemes = sorted(range(len(SCHEMES)), key=lambda scheme: order.index(SCHEMES[scheme].preset))
    return [_scheme_row(measured, alpha, scheme) for alpha in alphas for scheme in schemes]


def _scheme_row(measured: Measurements, alpha: int, index: int) -> SchemeRow:
    ues, scheme, target = (
        UeSums(measured, alpha, index),
        SCHEMES[index],
        measured.scenario.target_cer,
    )
    met, met_errors = ues.of(tally.MET_CODEWORDS), ues.of(tally.MET_ERRORS)
    confusion = None
    if not scheme.detector:
        confusion = measured.tallies["confusion"][alpha, :, list(PRESETS).index(scheme.preset)].sum(
            0
        )
    p95, p99 = np.quantile(ues.abstraction_error(), [0.95, 0.99]).tolist()
    chance = np.quantile(ues.abstraction_error(tally.DRAWN_BITS), [0.95, 0.99]).tolist()
    return SchemeRow(
        alpha=measured.scenario.alphas[alpha],
        preset=scheme.preset,
        scheme=scheme.name,
        arithmetic_mean=ues.mean(tally.BITS, False),
        geometric_mean=ues.mean(tally.BITS, True),
        abstract_arithmetic_mean=ues.mean(tally.ABSTRACT_BITS, False),
        abstract_geometric_mean=ues.mean(tally.ABSTRACT_BITS, True),
        ues=int(ues.served.sum()),
        median_codewords_per_ue=float(np.median(ues.of(tally.CODEWORDS))),
        ues_within_target=float(np.mean(ues.cer() <= target)),
        pooled_cer=float(ues.of(tally.ERRORS).sum() / ues.of(tally.CODEWORDS).sum()),
        met_ues_within_target=float(np.mean((met_errors <= target * met)[met > 0]))
        if met.any()
        else None,
        met_pooled_cer=float(met_errors.sum() / met.sum()) if met.any() else None,
        abstraction_error_p95=p95,
        abstraction_error_p99=p99,
        chance_error_p95=chance[0],
        chance_error_p99=chance[1],
        kbest_avoided=None if confusion is None else float(confusion[:, 0].sum() / confusion.sum()),
        right_detector=None if confusion is None else float(np.trace(confusion) / confusion.sum()),
    )


def link_rows(measured: Measurements) -> list[LinkRow]:
    def known(value: Real) -> float | None:
        return None if np.isnan(value) else float(value)

    return [
        LinkRow(
            name,
            mapping,
            ue,
            link_level.MCS_INDICES[ue],
            known(curve["real_db"]),
            known(curve[f"{mapping}_db"]),
        )
        for (name, ue), curve in measured.waterfalls.items()
        for mapping in ("bmdr", "eesm")
        if mapping in curve
    ]


def trade_off(measured: Measurements, alpha: int, preset: int) -> tuple[Real, Real]:
    """For each γ: the mean detector cost, and the delivered bits per resource element of a cell."""
    slots, bits, cost = measured.tallies["trade_off"][alpha, :, preset].sum(0).T
    return cost / slots, bits / slots / measured.scenario.allocation.data_res
