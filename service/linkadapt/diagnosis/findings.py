"""Names the faults that link adaptation can only work around. docs/troubleshooting.md says what to
do about each.

The limits here are policy: each fault must be both large enough to matter and beyond chance.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Flags, Ints, Real
from linkadapt.columns import NONE
from linkadapt.diagnosis.puschs import (
    PERIODS_SLOTS,
    Puschs,
    by_ue,
    known_quantile,
    power_limit_db,
    subbands,
    tdd_period_slots,
    ues_in_slot,
)

_LEAST_BLOCKS = 40  # of a slot, a subband or a UE
_LEAST_STDS = 5.5  # from chance, since some hundred classes are tried
_MOST_BAD_SLOTS = 4
_CROWDS = (2, 3, 4, 6, 8, 12, 16)  # UEs in a slot, from which on it may be bad
_MOST_NAMED_UES = 5  # beyond which one finding stands for all
# A UE is capped if it decodes so far below its reported SINR, or if it falls so much further short
# of its channel estimates than the cell's median UE,
_BELOW_REPORTED_DB = 4.0
_BELOW_ESTIMATE_DB = 6.0
# or if its SINR rises by less than this above its median, and that of the median UE by the second.
_FLAT_TOP_DB = 0.3
_USUAL_TOP_DB = 1.5
_ENOUGH_DB = 18.0  # A UE that decodes at this has nearly the top of qam64, and no cap that matters.
_LEAST_LOST_BLOCKS = 8
_LEAST_MISSED_SHARE = 0.02
_LEAST_LOST_SHARE = 0.04  # This is inferred, and so needs more.

UeName = Callable[[int], str]


class Finding(NamedTuple):
    """The fields of its namesake in the proto file."""

    kind: str
    ue_ids: tuple[int, ...]
    text: str


class Findings(NamedTuple):
    found: list[Finding]
    period_slots: int  # of the TDD pattern, or a longer one in which a bad slot recurs


class _Limits(NamedTuple):
    """A class of blocks is bad if it passes the first two, or the last."""

    bler_ratio: float
    more_bler: float
    loss_db: float


_OF_SLOT = _Limits(bler_ratio=2.0, more_bler=0.05, loss_db=2.0)
# Neighbours and MU-MIMO partners make these differ in any cell.
_OF_SUBBAND = _Limits(bler_ratio=4.0, more_bler=0.22, loss_db=math.inf)
_OF_CROWD = _Limits(bler_ratio=4.0, more_bler=0.12, loss_db=math.inf)


class _Contrast(NamedTuple):
    """Of one class of blocks against the others."""

    stds: float  # from chance
    label: int
    bler: float
    other_bler: float
    loss_db: float

    def __str__(self) -> str:
        failures = f"{self.bler:.0%} of first rounds fail there, against {self.other_bler:.0%}"
        loss = f", and the link is {self.loss_db:.1f} dB worse" if self.loss_db >= 1 else ""
        return f"{failures} elsewhere{loss}."


def find_faults(puschs: Puschs, name_of: UeName = str) -> Findings:
    """A bad slot's blocks count for no other finding."""
    is_first = puschs["harq_round"] == 0
    blocks = puschs[is_first]
    crowds = ues_in_slot(puschs)[is_first]
    period_slots = pattern_slots = tdd_period_slots(puschs)
    found: list[Finding] = []
    while len(found) < _MOST_BAD_SLOTS and (bad := _worst_slot(blocks, pattern_slots)):
        contrast, period = bad
        text = f"Slot {contrast.label} of every {period} is bad: {contrast}"
        found.append(Finding("bad_slot", (), text))
        period_slots = math.lcm(period_slots, period)
        is_other = blocks["slot"] % period != contrast.label
        blocks = blocks[is_other]
        crowds = crowds[is_other]
    residuals = _Residuals.of(blocks)
    found += _bad_subband(blocks, residuals)
    found += _crowded_slots(crowds, residuals)
    ues = {ue_id: own for ue_id, own in by_ue(blocks) if len(own) >= _LEAST_BLOCKS}
    caps = dict(_caps(ues))
    found += _of_ues("capped_ue", caps, name_of)
    losses = {ue_id: _loss(own, ue_id in caps) for ue_id, own in ues.items()}
    if named := {ue_id: text for ue_id, text in losses.items() if text}:
        found += _of_ues("lost_blocks", named, name_of)
    elif text := _loss(blocks, bool(caps)):
        found.append(Finding("lost_blocks", (), f"The cell {text}"))
    return Findings(found, period_slots)


class _Residuals(NamedTuple):
    """Of each block, over the mean of those with its UE, its rank and about its width. So the
    trouble of one UE, or of wide grants, is no slot's and no subband's."""

    failed: Flags
    failure: Real
    link_db: Real  # NaN if it is not known

    @classmethod
    def of(cls, blocks: Puschs) -> "_Residuals":
        failed = ~blocks["ack"]
        octaves = np.log2(blocks["num_prbs"]).round().astype(np.int64)
        kinds = blocks["ue_id"].astype(np.int64) << 8 | octaves << 4 | blocks["num_layers"]
        link_db = blocks["decoding_db"] - power_limit_db(blocks)
        return cls(failed, _over_means(failed.astype(float), kinds), _over_means(link_db, kinds))


def _over_means(values: Real, kinds: Ints) -> Real:
    places = np.unique(kinds, return_inverse=True)[1]
    counts = np.bincount(places, ~np.isnan(values)).clip(min=1)
    return np.asarray(values - (np.bincount(places, np.nan_to_num(values)) / counts)[places])


def _worst_slot(blocks: Puschs, pattern_slots: int) -> tuple[_Contrast, int] | None:
    """With the period in which it stands out most, among the multiples of the TDD pattern's."""
    blocks = blocks[blocks["slot"] != NONE]
    residuals = _Residuals.of(blocks)
    found = [
        (contrast, period)
        for period in PERIODS_SLOTS
        if period % pattern_slots == 0
        and (contrast := _worst_class(residuals, blocks["slot"] % period, _OF_SLOT))
    ]
    return max(found, key=lambda pair: pair[0].stds, default=None)


def _bad_subband(blocks: Puschs, residuals: _Residuals) -> Iterator[Finding]:
    labels, subband_prbs = subbands(blocks)
    if worst := _worst_class(residuals, labels, _OF_SUBBAND):
        first_prb = worst.label * subband_prbs
        text = f"PRBs {first_prb} to {first_prb + subband_prbs - 1} are bad: {worst}"
        yield Finding("bad_subband", (), text)


def _crowded_slots(crowds: Ints, residuals: _Residuals) -> Iterator[Finding]:
    """`crowds` has the UEs in each block's slot."""
    found = []
    for crowd in _CROWDS:
        worst = _worst_class(residuals, (crowds >= crowd).astype(int), _OF_CROWD)
        if worst and worst.label:
            found.append((worst, crowd))
    if found:
        worst, crowd = max(found)
        yield Finding("crowded_slots", (), f"Slots with {crowd} UEs or more are bad: {worst}")


def _worst_class(residuals: _Residuals, labels: Ints, limits: _Limits) -> _Contrast | None:
    if len(labels) < 2 * _LEAST_BLOCKS:
        return None
    failures = np.bincount(labels, residuals.failed)
    counts = np.bincount(labels)
    bler = failures / counts.clip(min=1)
    other_bler = (failures.sum() - failures) / (counts.sum() - counts).clip(min=1)
    more_bler, bler_stds = _excess(residuals.failure, labels)
    loss_db, loss_stds = _excess(-residuals.link_db, labels)
    fails_more = (more_bler >= limits.more_bler) & (bler >= limits.bler_ratio * other_bler)
    stds = np.maximum(bler_stds * fails_more, loss_stds * (loss_db >= limits.loss_db))
    worst = int(stds.argmax())
    if stds[worst] < _LEAST_STDS:
        return None
    return _Contrast(stds[worst], worst, bler[worst], other_bler[worst], loss_db[worst])


def _excess(values: Real, labels: Ints) -> tuple[Real, Real]:
    """Of each class's mean over that of all others, and the same in deviations of chance. Both are
    0 where either side has too few values."""
    counts = np.bincount(labels, ~np.isnan(values))
    sums = np.bincount(labels, np.nan_to_num(values))
    others = counts.sum() - counts
    inverse_counts = 1 / counts.clip(min=1), 1 / others.clip(min=1)
    excess = sums * inverse_counts[0] - (sums.sum() - sums) * inverse_counts[1]
    excess *= np.minimum(counts, others) >= _LEAST_BLOCKS
    variance = np.nansum(values**2) / max(counts.sum(), 1) + 1e-9
    return excess, excess / np.sqrt(variance * sum(inverse_counts))


class _Levels(NamedTuple):
    """Medians over the later half of a UE's blocks, when its account has settled."""

    decoding_db: float
    sinr_db: float
    below_reported_db: float  # in a quarter of the blocks: a cap bites only at the peaks
    below_estimate_db: float
    top_db: float  # from the median of its SINRs to their 90% point

    @classmethod
    def of(cls, blocks: Puschs) -> "_Levels":
        later = blocks[len(blocks) // 2 :]
        decoding_db = later["decoding_db"]
        sinr_db = known_quantile(later["sinr_db"])
        return cls(
            decoding_db=known_quantile(decoding_db),
            sinr_db=sinr_db,
            below_reported_db=known_quantile(later["sinr_db"] - decoding_db, 0.75),
            below_estimate_db=known_quantile(later["estimate_db"] - decoding_db),
            top_db=known_quantile(later["sinr_db"], 0.9) - sinr_db,
        )


def _caps(ues: dict[int, Puschs]) -> Iterator[tuple[int, str]]:
    """A comparison with an unknown level is false."""
    levels = {ue_id: _Levels.of(blocks) for ue_id, blocks in ues.items()}
    usual_below_db = known_quantile(np.array([ue.below_estimate_db for ue in levels.values()]))
    usual_top_db = known_quantile(np.array([ue.top_db for ue in levels.values()]))
    for ue_id, ue in levels.items():
        if not ue.decoding_db < _ENOUGH_DB:
            continue
        capped = f"is capped: it decodes as if at {ue.decoding_db:.1f} dB"
        if ue.below_reported_db >= _BELOW_REPORTED_DB:
            yield ue_id, f"{capped}, while the receiver reports {ue.sinr_db:.1f} dB."
        elif ue.below_estimate_db >= max(usual_below_db, 0.0) + _BELOW_ESTIMATE_DB:
            yield ue_id, f"{capped}, {ue.below_estimate_db:.1f} dB below what its channel promises."
        elif ue.top_db < _FLAT_TOP_DB and usual_top_db > _USUAL_TOP_DB:
            yield ue_id, f"is capped: its SINR stays at {ue.sinr_db:.1f} dB, while others' vary."


def _loss(blocks: Puschs, is_capped: bool) -> str:
    """Or "". The blocks that met a cap may have looked lost, until the cap was learnt."""
    missed = int(blocks["is_missed"].sum())
    if missed >= max(_LEAST_LOST_BLOCKS, _LEAST_MISSED_SHARE * len(blocks)):
        share = missed / len(blocks)
        return f"misses {share:.0%} of its grants: the receiver finds no signal. No MCS mends that."
    lost = float(blocks["lost"].sum())
    if lost >= max(_LEAST_LOST_BLOCKS, _LEAST_LOST_SHARE * len(blocks)) and not is_capped:
        return (
            f"loses {lost / len(blocks):.0%} of its blocks whatever the MCS, as to missed grants."
        )
    return ""


def _of_ues(kind: str, texts: dict[int, str], name_of: UeName) -> Sequence[Finding]:
    each = [Finding(kind, (ue_id,), f"UE {name_of(ue_id)} {text}") for ue_id, text in texts.items()]
    if len(each) <= _MOST_NAMED_UES:
        return each
    text = f"{each[0].text} It is much the same for {len(each) - 1} more UEs."
    return [Finding(kind, tuple(texts), text)]
