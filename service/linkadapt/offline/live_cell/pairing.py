"""Greedy pairing on the three subbands, by any measure of a group's worth."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from linkadapt.offline.live_cell.air import NUM_SUBBANDS, SUBBAND_PRBS
from linkadapt.offline.live_cell.run import Demand

MAX_LAYERS = 4  # the ports of one DMRS symbol


class Pairing(NamedTuple):
    start_prb: int  # of its subband
    ues: tuple[int, ...]  # by rising id


# Gives each group's expected bits, weighted by the UEs' fairness weights.
Worth = Callable[[Sequence[Pairing]], Sequence[float]]


def pair_greedily(demand: Demand, worth_of: Worth) -> list[Pairing]:
    """Each step adds the UE to the subband on which that gains most, until none gains. The UEs
    that resend a block go first, whatever they gain."""
    groups = [Pairing(subband * SUBBAND_PRBS, ()) for subband in range(NUM_SUBBANDS)]
    worths = dict.fromkeys(groups, 0.0)
    waiting = sorted(demand.weights)
    while waiting:
        resending = [ue for ue in waiting if ue in demand.resent_mcs]
        moves = {
            Pairing(group.start_prb, tuple(sorted((*group.ues, ue)))): (group, ue)
            for group in groups
            for ue in resending or waiting
            if len(group.ues) < MAX_LAYERS
        }
        if new := [grown for grown in moves if grown not in worths]:
            worths.update(zip(new, worth_of(new), strict=True))
        gains = {grown: worths[grown] - worths[group] for grown, (group, _) in moves.items()}
        best = max(gains, key=gains.__getitem__)
        if gains[best] <= 0 and not resending:
            break
        group, ue = moves[best]
        groups[groups.index(group)] = best
        waiting.remove(ue)
    return [group for group in groups if group.ues]
