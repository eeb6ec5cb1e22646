"""Runs a scheduler in the live cell: its buffers, HARQ, fairness weights and delays."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from linkadapt.arrays import Real
from linkadapt.offline.live_cell.air import NUM_UES, Air, slot_of, sounding_ues
from linkadapt.offline.live_cell.receiver import CellReceiver, bmdr_of, headroom_stds, waterfalls

MAX_ROUNDS = 4
UNCOUNTED_SLOTS = 300  # uplink slots, in which every scheduler learns its UEs
_FAIRNESS_SLOTS = 100  # over which the weights average a UE's bits
_FIRST_BITS = 1000.0  # of that average


class UeGrant(NamedTuple):
    ue: int
    mcs_index: int
    predicted_bler: float


class GroupGrant(NamedTuple):
    start_prb: int
    num_prbs: int
    grants: Sequence[UeGrant]
    token: object = None  # comes back with the results

    @property
    def ues(self) -> tuple[int, ...]:
        return tuple(grant.ue for grant in self.grants)


class Demand(NamedTuple):
    """What a scheduler knows when it grants an uplink slot."""

    uplink_slot: int  # as counted in `Air`
    weights: Mapping[int, float]  # of each UE that has had an SRS and has something to send
    resent_mcs: Mapping[int, int]  # of the UEs whose next grant resends a block, at its MCS
    buffer_bits: Real  # of each UE


class Sent(NamedTuple):
    """One UE's transmission."""

    uplink_slot: int
    group: GroupGrant
    grant: UeGrant
    harq_round: int
    ack: bool
    reported_db: float
    first_slot: int  # the uplink slot of its block's first round
    block_bits: float  # without padding

    @property
    def delivered_bits(self) -> float:
        return self.ack * self.block_bits


class Scheduler(Protocol):
    def sound(self, index: int, ue: int) -> None:
        """From now on it may read this `Air.srs`."""

    def hear(self, results: Sequence[Sent]) -> None: ...

    def grant(self, demand: Demand) -> Sequence[GroupGrant]: ...


@dataclass
class _Block:
    first_slot: int
    mcs_index: int
    num_prbs: int  # of its first round
    bits: float
    luck_stds: float  # it decodes once its `headroom_stds` are above this
    bmdr: float = 0.0
    rounds: int = 0


def run(air: Air, scheduler: Scheduler, receiver: CellReceiver | None = None) -> list[Sent]:
    """A UE's oldest failed block goes before any new one."""
    receiver = receiver or CellReceiver(air)
    luck_stds = np.random.default_rng(air.drop.seed).standard_normal((len(air.h), NUM_UES))
    mean_bits = np.full(NUM_UES, _FIRST_BITS)
    buffer_bits = np.zeros(NUM_UES)
    failed = [deque[_Block]() for _ in range(NUM_UES)]
    sounded = set[int]()
    unheard = deque[tuple[int, list[tuple[Sent, _Block]]]]()
    log: list[Sent] = []
    for index in range(len(air.h)):
        while unheard and slot_of(unheard[0][0]) + air.drop.lag_slots <= slot_of(index):
            earlier, results = unheard.popleft()
            mean_bits *= 1 - 1 / _FAIRNESS_SLOTS
            for sent, block in results:
                mean_bits[sent.grant.ue] += sent.delivered_bits / _FAIRNESS_SLOTS
                if not sent.ack and block.rounds < MAX_ROUNDS:
                    failed[sent.grant.ue].append(block)
            scheduler.hear([sent for sent, _ in results])
            for ue in sounding_ues(earlier):
                scheduler.sound(earlier, ue)
                sounded.add(ue)
        buffer_bits += air.arriving_bits[index]
        demand = Demand(
            index,
            weights={ue: 1 / mean_bits[ue] for ue in sounded if buffer_bits[ue] or failed[ue]},
            resent_mcs={ue: blocks[0].mcs_index for ue, blocks in enumerate(failed) if blocks},
            buffer_bits=buffer_bits.copy(),
        )
        results = []
        for group in scheduler.grant(demand):
            reception = receiver.receive(index, group.start_prb, group.num_prbs, group.ues)
            for grant, sinr_db, reported_db in zip(group.grants, *reception, strict=True):
                if failed[grant.ue]:
                    block = failed[grant.ue].popleft()
                else:
                    tbs_bits = waterfalls(group.num_prbs).tbs_bits[grant.mcs_index]
                    bits = min(tbs_bits, buffer_bits[grant.ue])
                    buffer_bits[grant.ue] -= bits
                    block = _Block(
                        index, grant.mcs_index, group.num_prbs, bits, luck_stds[index, grant.ue]
                    )
                ack = _decodes_after(block, sinr_db, group.num_prbs)
                sent = Sent(
                    index,
                    group,
                    grant,
                    block.rounds - 1,
                    ack,
                    reported_db,
                    block.first_slot,
                    block.bits,
                )
                results.append((sent, block))
                log.append(sent)
        unheard.append((index, results))
    return log


def _decodes_after(block: _Block, sinr_db: Real, num_prbs: int) -> bool:
    """Adds one more round to the block."""
    block.rounds += 1
    block.bmdr += bmdr_of(sinr_db, block.mcs_index) * num_prbs / block.num_prbs
    return bool(headroom_stds(block.bmdr, block.mcs_index, block.num_prbs) > block.luck_stds)


class Outcome(NamedTuple):
    goodput_bits: Real  # of each UE, in a counted uplink slot
    bler: float  # of the first rounds

    @classmethod
    def of(cls, air: Air, log: Sequence[Sent]) -> "Outcome":
        bits = np.zeros(NUM_UES)
        for sent in log:
            bits[sent.grant.ue] += sent.delivered_bits * (sent.uplink_slot >= UNCOUNTED_SLOTS)
        nacks = [not sent.ack for sent in first_rounds(log)]
        return cls(bits / (len(air.h) - UNCOUNTED_SLOTS), float(np.mean(nacks)))


def first_rounds(log: Sequence[Sent]) -> list[Sent]:
    """Of the counted slots."""
    return [sent for sent in log if sent.uplink_slot >= UNCOUNTED_SLOTS and sent.harq_round == 0]


def geometric_mean_bits(outcomes: Sequence[Outcome]) -> float:
    return float(np.exp(np.log([outcome.goodput_bits.clip(min=1) for outcome in outcomes]).mean()))
