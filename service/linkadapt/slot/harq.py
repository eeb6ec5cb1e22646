"""From a UE's `harq` to its columns, and to the BLER that each of its rounds may have."""

from functools import lru_cache
from itertools import cycle, islice

from linkadapt.checks import MAX_ROUNDS
from linkadapt.errors import InvalidInputError
from linkadapt.slot.rows import GroupRequest, HarqRequest, UeRequest
from linkadapt.values import USUAL_TARGET, UnsetTarget

# Beyond this a round is no longer meant to decode, and its CRC shows little of the link.
MOST_BLER = 0.5


def take_harq(ue: UeRequest, harq: HarqRequest, group: GroupRequest) -> None:
    """A target that is not set binds nothing. It then only tells the UE's account which BLER
    matters: that of each round, if all were alike and independent."""
    ue.max_rounds = harq.max_rounds
    ue.is_resizable = harq.resizable
    ue.rv_sequence = _packed(harq.rv_sequence)
    ue.residual_bler = harq.residual_bler
    ue.round_cost_res = harq.round_cost_res
    ue.most_resent_bler = most_resent_bler(harq)
    ue.most_bler = MOST_BLER
    ue.binds_target = not isinstance(ue.target_bler, UnsetTarget)
    if not ue.binds_target:
        each_bler = harq.residual_bler ** (1 / harq.max_rounds)
        ue.target_bler = UnsetTarget(min(each_bler, USUAL_TARGET))
    if harq.max_rounds == 1:
        ue.target_bler = min(ue.target_bler if ue.binds_target else MOST_BLER, harq.residual_bler)
        ue.binds_target = True
    if ue.retransmission is not None:
        ue.binds_target = False
        if len(group.sizes) > 1:
            ue.most_bler = ue.most_resent_bler


def most_resent_bler(harq: HarqRequest) -> float:
    """For a round whose size is open. A block then keeps its residual even once it has failed."""
    return float(min(harq.residual_bler ** (1 / max(harq.max_rounds - 1, 1)), MOST_BLER))


def count_earlier_rounds(ue: UeRequest, num_rounds: int) -> None:
    if num_rounds >= ue.max_rounds:
        cause = f"would be round {num_rounds + 1}, and harq.max_rounds is {ue.max_rounds}"
        raise InvalidInputError("", cause)
    ue.earlier_rounds = num_rounds


@lru_cache(64)
def _packed(rv_sequence: tuple[int, ...]) -> int:
    by_round = islice(cycle(rv_sequence), MAX_ROUNDS)
    return sum(rv << 2 * harq_round for harq_round, rv in enumerate(by_round))
