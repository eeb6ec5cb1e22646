"""The MCS of a UE that has had feedback: that of best expected goodput within the target.

Goodput is TBS × (1 − BLER), with the BLER of the UE's `Belief`. Blocks that are lost anyway cost
every MCS the same share, so they count neither here nor against the target. The target is a
ceiling on the UE's BLER over time: one grant may pass it by `LoopOffsets.allowance`.

ACKs do not show how much higher the MCS could go. So a grant may probe a bolder one, if what its
CRC would show is worth more than the block that it risks.
"""

import math
from typing import NamedTuple

from linkadapt.arrays import Real, Record, Records
from linkadapt.decision.belief import CELLS, ROWS, Belief, ByHypothesis, Link, mendable_bler
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.offsets import Offsets
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.simd import LANES

# These three were tuned against scripted receivers and on UMa.
_HORIZON_BLOCKS = 400.0  # over which a probe's lesson pays
_LEAST_PROBE_COST = 0.25  # as a share of a block, since it also spends some of the target
_CLARITY_POWER = 2.4  # above 1, since on a fading link ordinary grants teach the same for free
# Errors in the forecast of a measured SINR have a narrower core and a longer lower tail than a
# logistic law. So its deviation is scaled to fit at the target: from 10% on UMa, to 1% and below on
# Rayleigh fading.
_CORE_PROBIT = 1.28
_CORE_SHARE = 0.85
_SHARE_PER_PROBIT = 0.15
_TAIL_SHARE = 1.05
_DROP_SPREAD = 0.3  # the deviation of sudden drops, as a share of their mean size
KEPT_JUDGED = 16  # candidates. A probe goes fewer than so many above the usual one.


class JudgedMcs(Record):
    """One candidate under an `Outlook`. It is kept, since the choice comes back to it."""

    candidate: int
    bler: float  # as `expected_bler`
    failures: ByHypothesis  # without the sudden drops


class Outlook(NamedTuple):
    """What a UE's blocks will meet, before the offset of its belief."""

    sinr_db: Real  # the effective SINR, by the index of the modulation order
    doubt_db: float  # as in `Link`
    offsets: Offsets
    belief: Belief
    judged: Records[JudgedMcs]  # [KEPT_JUDGED]. Candidate i is kept at i modulo that.


@inline
def forget(judged: Records[JudgedMcs]) -> None:
    for place in range(len(judged)):
        judged[place].candidate = -1


@inline
def link_of(mcs: McsCandidate, outlook: Outlook, gain_db: float) -> Link:
    fading_db = outlook.offsets.forecast_std_db
    if outlook.offsets.measured.is_used:
        beyond = max(mcs.target_probit - _CORE_PROBIT, 0.0)
        fading_db *= min(_CORE_SHARE + _SHARE_PER_PROBIT * beyond, _TAIL_SHARE)
    return Link(
        sinr_db=float(outlook.sinr_db[mcs.modulation_order >> 1]) + gain_db,
        threshold_db=mcs.threshold_db,
        width_db=mcs.width_db,
        fading_db=fading_db,
        doubt_db=outlook.doubt_db,
    )


@inline
def expected_bler(candidates: Records[McsCandidate], index: int, outlook: Outlook) -> float:
    """Of the blocks that are not lost anyway, with the sudden drops of the measured SINR."""
    kept = outlook.judged[index % KEPT_JUDGED]
    if kept.candidate != index:
        _judge(link_of(candidates[index], outlook, 0.0), outlook, kept)
        kept.candidate = index
    return kept.bler


@inline
def bler_with_gain(mcs: McsCandidate, gain_db: float, outlook: Outlook) -> float:
    """The same, if the SINR were so much higher."""
    spare = outlook.judged[0]
    _judge(link_of(mcs, outlook, gain_db), outlook, spare)
    spare.candidate = -1
    return spare.bler


@helper
def _judge(link: Link, outlook: Outlook, out: JudgedMcs) -> None:
    measured = outlook.offsets.measured
    in_a_drop = 0.0
    if measured.drop_share > 0:
        dropped = Link(
            sinr_db=link.sinr_db - measured.drop_db,
            threshold_db=link.threshold_db,
            width_db=link.width_db,
            fading_db=_DROP_SPREAD * measured.drop_db,
            doubt_db=link.doubt_db,
        )
        in_a_drop = mendable_bler(outlook.belief, dropped, out.failures)
    usual = mendable_bler(outlook.belief, link, out.failures)
    out.bler = usual + measured.drop_share * (in_a_drop - usual)


@inline
def best_goodput(candidates: Records[McsCandidate], start: int, outlook: Outlook) -> int:
    """The index among a UE's `candidates`, or 0 if none meets the target. `start` is a guess."""
    top = start
    target = candidates[start].target_bler * outlook.offsets.loop.allowance
    while top + 1 < len(candidates) and expected_bler(candidates, top, outlook) <= target:
        top += 1
    best = 0
    most_bits = 0.0
    for index in range(top, -1, -1):
        mcs = candidates[index]
        if mcs.tbs_bits >= most_bits:  # or not even a BLER of 0 would do
            bler = expected_bler(candidates, index, outlook)
            if bler <= target and mcs.tbs_bits * (1 - bler) >= most_bits:
                best = index
                most_bits = mcs.tbs_bits * (1 - bler)
    return best


@inline
def best_probe(candidates: Records[McsCandidate], usual: int, outlook: Outlook) -> int:
    """The index of a bolder candidate that is worth a try, or else `usual`."""
    best = usual
    best_worth = 0.0
    before = -math.inf
    end = min(len(candidates), usual + KEPT_JUDGED) if outlook.offsets.loop.probe_credit > 0 else 0
    for index in range(usual + 1, end):
        if candidates[index].tbs_bits <= candidates[index - 1].tbs_bits:
            continue
        worth, bler = _worth_of_probe(candidates, usual, index, outlook)
        if worth <= before or bler > outlook.offsets.loop.probe_credit:
            break
        if worth > best_worth:
            best = index
            best_worth = worth
        before = worth
    return best


@inline
def _worth_of_probe(
    candidates: Records[McsCandidate], usual_index: int, index: int, outlook: Outlook
) -> tuple[float, float]:
    """In bits: horizon × gain × clarity^_CLARITY_POWER − cost. Also the probe's BLER.

    The gain is what a block would win if it were known under which hypotheses the bolder MCS is
    better and within the target. The clarity is the share of its CRC's variance that is due to
    not knowing that, and not to chance. The cost is the goodput that the probe gives up.
    """
    expected_bler(candidates, usual_index, outlook)
    expected_bler(candidates, index, outlook)
    usual = candidates[usual_index]
    of_usual = outlook.judged[usual_index % KEPT_JUDGED].failures
    bolder = candidates[index]
    of_bolder = outlook.judged[index % KEPT_JUDGED].failures
    heard = failed = squared = more = gain = simd.full(0.0)
    for at in range(0, ROWS * CELLS, LANES):
        mass = simd.load(outlook.belief.heard, at)
        fails = simd.load(of_bolder, at)
        bits = bolder.tbs_bits * (1 - fails) - usual.tbs_bits * (1 - simd.load(of_usual, at))
        won = simd.if_less(fails, bolder.target_bler, simd.maximum(bits, 0.0), 0.0)
        heard = heard + mass
        more = more + mass * bits
        gain = gain + mass * won
        failed = failed + mass * fails
        squared = squared + mass * fails * fails
    share = 1 / simd.total(heard)
    bler = share * simd.total(failed)
    clarity = (share * simd.total(squared) - bler**2) / max(bler * (1 - bler), 1e-9)
    clarity = max(clarity, 0.0)
    cost = max(-share * simd.total(more), _LEAST_PROBE_COST * usual.tbs_bits)
    return _HORIZON_BLOCKS * share * simd.total(gain) * clarity**_CLARITY_POWER - cost, bler
