"""The predictors against Monte Carlo BMDR, and the joint search against an exhaustive one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from linkadapt.channel.batch import ChannelBatch
from linkadapt.channel.linalg import gram_matrix
from linkadapt.decision.decide import decide_without_state
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.offline.link.bmdr import monte_carlo_bmdr
from linkadapt.offline.runner import Result, Runner, generator
from linkadapt.offline.training.probe import CheckedDetector
from linkadapt.offline.verification.cases import Case
from linkadapt.offline.verification.subject import Subject, channel_for
from linkadapt.values import Candidate

_MAX_EXHAUSTIVE_LAYERS = 4


@dataclass(frozen=True)
class AccuracyRow:
    """Errors of each UE's BMDR over its allocation, at the modulations that the service chose."""

    setup: str
    detector: str
    ues: int
    mean_error: float
    p99_error: float
    bias: float
    label_noise: float  # the deviation of the Monte Carlo value itself
    within_2_std: float
    out_of_range_groups: int
    share_of_exhaustive: float | None  # spectral efficiency, up to 4 layers


@dataclass(frozen=True)
class _TruthSpec:
    case: Case
    detector: CheckedDetector
    orders: tuple[int, ...]
    draws: int
    seed: int


def _truth(spec: _TruthSpec) -> Result:
    detect = spec.detector.detect
    h = channel_for(spec.detector, spec.case)
    rng = generator(spec.seed, "truth", spec.case.setup, spec.case.index)
    draws, orders = -(-spec.draws // (2 * len(h))), np.array(spec.orders)
    return {"halves": np.array([monte_carlo_bmdr(detect, h, orders, draws, rng) for _ in range(2)])}


def measure_accuracy(
    runner: Runner, subject: Subject, cases: Sequence[Case], target: float, draws: int, seed: int
) -> list[AccuracyRow]:
    chosen = [(case, one) for case in cases for one in subject.decide(case, target).candidates]
    specs = [
        _TruthSpec(
            case,
            subject.detectors[one.detector],
            tuple(grant.modulation_order for grant in one.grants),
            draws,
            seed,
        )
        for case, one in chosen
    ]
    groups = dict[tuple[str, str], list[tuple[Case, Candidate, Result]]]()
    for (case, one), truth in zip(chosen, runner.results("truth", _truth, specs), strict=True):
        groups.setdefault((case.setup, one.detector), []).append((case, one, truth))
    rows = []
    for (setup, name), members in groups.items():
        grants = [grant for _, one, _ in members for grant in one.grants]
        halves = np.concatenate([truth["halves"] for _, _, truth in members], axis=2)
        error = np.array([grant.bmdr for grant in grants]) - halves.mean(0).clip(min=0).mean(0)
        noise = float(np.sqrt(np.mean(((halves[0] - halves[1]).mean(0) / 2) ** 2)))
        std = np.hypot([grant.bmdr_std for grant in grants], noise)
        share = None
        if len(members[0][1].grants) <= _MAX_EXHAUSTIVE_LAYERS:
            best = sum(_exhaustive(subject, case, name, target) for case, _, _ in members)
            share = sum(one.spectral_efficiency for _, one, _ in members) / best
        rows.append(
            AccuracyRow(
                setup=setup,
                detector=name,
                ues=len(grants),
                mean_error=float(abs(error).mean()),
                p99_error=float(np.quantile(abs(error), 0.99)),
                bias=float(error.mean()),
                label_noise=noise,
                within_2_std=float(np.mean(abs(error) <= 2 * std)),
                out_of_range_groups=sum(one.out_of_range for _, one, _ in members),
                share_of_exhaustive=share,
            )
        )
    return rows


def _exhaustive(subject: Subject, case: Case, name: str, target: float) -> float:
    """The spectral efficiency of the best of all modulation sets, ranked as the search does."""
    ues = subject.ues(case, target)
    counts = np.diff(subject.plan(case, [ues], name).ues["candidate_starts"])
    open_orders = [np.compress(by_order, ALL_ORDERS).tolist() for by_order in counts]
    groups = [
        [replace(ue, modulation_orders=[order]) for ue, order in zip(ues, orders, strict=True)]
        for orders in subject.modulation_sets(name, open_orders)
    ]
    channels = ChannelBatch.of_equal_groups(np.stack([gram_matrix(case.channel.h)] * len(groups)))
    plan, detectors = subject.plan(case, groups, name), subject.configuration.detectors
    grants = decide_without_state(plan, channels, detectors).chosen_grants
    efficiency, met, mcs = (
        grants[field].reshape(len(groups), -1)
        for field in ("spectral_efficiency", "target_met", "mcs_index")
    )
    # A UE that misses its target must have the most robust MCS, which is 0 in a standard table.
    forbidden = (~met & (mcs > 0)).sum(1)
    best = np.lexsort(((efficiency * met).sum(1), met.sum(1), -forbidden))[-1]
    return float(efficiency[best].sum())
