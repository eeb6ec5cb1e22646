"""What HARQ will make of a block: its rounds, the resources that they take, and what is left over.

With Pₖ the BLER after k rounds that were all received, a block is sent once more with the
probability Pₖ. All its rounds are taken to meet the same SINR, which errs on the safe side where
the channel changes between them. docs/harq.md has the reasoning.
"""

import math

from linkadapt.decision.belief import Link
from linkadapt.decision.candidates import McsCandidate
from linkadapt.decision.combining import combining_gain_db, resent_worth, rv_of
from linkadapt.decision.outlook import AfterHarq, Outlook, bler_if_moved
from linkadapt.decision.retransmission import LEAST_STD_DB, SIZED_BLER
from linkadapt.kernels.compiler import helper, inline
from linkadapt.model.curves.awgn import bmdr_at
from linkadapt.model.curves.table import probit

_SIZED_PROBIT = probit(SIZED_BLER)
_TINY = 1e-12


@helper
def follow_rounds(
    mcs: McsCandidate, link: Link, bler: float, outlook: Outlook, after: AfterHarq
) -> None:
    """Fills `after` for a block whose next round has this link and this mendable BLER."""
    ue = outlook.ue
    rounds_left = ue.max_rounds - ue.earlier_rounds
    second_bler = last_bler = bler
    second_share = 1.0
    if rounds_left > 1:
        second_bler = last_bler = _bler_after(2, mcs, link, outlook)
    if rounds_left > 2:
        last_bler = _bler_after(rounds_left, mcs, link, outlook)
    if ue.is_resizable and ue.earlier_rounds == 0 and rounds_left > 1:
        second_share = _second_share(mcs, link, bler, outlook)
    if second_share < 1:  # A round that is cut to size may fail where a whole one would not.
        sized_bler = min(SIZED_BLER, ue.most_resent_bler)
        second_bler = min(second_bler + bler * sized_bler, bler)
        last_bler = min(last_bler + bler * sized_bler ** (rounds_left - 1), second_bler)
    # Between the second round and the last, each fails with the same probability.
    later_bler = math.pow(last_bler / max(second_bler, _TINY), 1 / max(rounds_left - 2, 1))

    # The probabilities that the block has not decoded, after receiving none of its rounds so far,
    # one, and several. A round is lost with the probability `lost`, and then counts as nothing.
    lost = outlook.budget.unmendable_bler
    none = lost
    received_once = 1 - lost
    several = 0.0
    more_rounds = 0.0
    after.spent_share = 1.0
    for _ in range(1, rounds_left):
        more_rounds += none + received_once * bler + several
        after.spent_share += none + (received_once * bler + several) * second_share
        several *= lost + (1 - lost) * later_bler
        several += received_once * (1 - lost) * second_bler
        received_once = received_once * lost + none * (1 - lost)
        none *= lost
    after.rounds = ue.earlier_rounds + 1 + more_rounds
    after.mendable_residual = received_once * bler + several
    after.residual_bler = none + after.mendable_residual
    after.control_share = more_rounds * ue.round_cost_share


@inline
def _bler_after(num_rounds: int, mcs: McsCandidate, link: Link, outlook: Outlook) -> float:
    """Of so many rounds of this size, from this one on. A retransmission's own repeats count."""
    gain_db = 10 * math.log10(num_rounds)
    if outlook.ue.earlier_rounds == 0:
        gain_db = combining_gain_db(mcs, outlook.ue.rv_sequence, num_rounds)
    return bler_if_moved(link, 0.0, gain_db, outlook)


@inline
def _second_share(mcs: McsCandidate, link: Link, bler: float, outlook: Outlook) -> float:
    """The mean size of a second round that is cut to what is missing, over the first's.

    The SINR is taken to have a logistic law of the scale s. A block that fails with the probability
    p is then short by −s ln(1 − p) / p on average. A measured SINR tells by how much. With none,
    the second round must cover all but the worst shortfalls.
    """
    budget = outlook.budget
    one_db_better = bler_if_moved(link, 0.0, 1.0, outlook)
    scale_db = 1 / max(_log_odds(bler) - _log_odds(one_db_better), 0.1)
    short_db = -scale_db * math.log1p(-min(bler, 1 - _TINY)) / max(bler, _TINY)
    covered_db = short_db + _SIZED_PROBIT * LEAST_STD_DB
    if not budget.is_measured:
        covered_db = max(covered_db, -scale_db * math.log(SIZED_BLER))
    order = mcs.modulation_order
    missing = bmdr_at(order, mcs.threshold_db) - bmdr_at(order, mcs.threshold_db - covered_db)
    usable_db = mcs.threshold_db - _SIZED_PROBIT * link.fading_db
    brought = resent_worth(mcs, rv_of(outlook.ue.rv_sequence, 1)) * bmdr_at(order, usable_db)
    one_prb = outlook.ue.prb_share
    return min(max(missing / max(brought, _TINY) + one_prb / 2, one_prb), 1.0)


@inline
def _log_odds(bler: float) -> float:
    return math.log(max(bler, _TINY) / max(1 - bler, _TINY))
