"""The live cell as an operator would try it: with faults, as a log, and in an A/B test."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from linkadapt import Allocation, Client, Feedback
from linkadapt.offline.live_cell.air import NUM_PRBS, NUM_UES, slot_of
from linkadapt.offline.live_cell.ours import Ours, as_ue, same_groups_as
from linkadapt.offline.live_cell.receiver import MCS_TABLE, CellReceiver, Reception
from linkadapt.offline.live_cell.rival import Rival, RivalSettings
from linkadapt.offline.live_cell.run import MAX_ROUNDS, run
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import new_handlers, serving

NOISE_DB = -25.0  # what the receiver reports of a missed grant


class Fault(NamedTuple):
    kind: str = ""  # as `Finding` has it, or none
    ue: int = 0
    place: int = 0  # of a bad slot, in this period
    period: int = 1
    db: float = 0.0  # the slot's loss, or the cap
    share: float = 0.0  # of the grants that are missed
    is_reported: bool = True  # The reported SINR shows it.

    @classmethod
    def draw(cls, kind, rng):
        is_reported = bool(rng.integers(2))
        if kind == "bad_slot":
            period = int(rng.choice([10, 20, 40]))
            place = slot_of(int(rng.integers(8))) % period
            return cls(kind, 0, place, period, rng.uniform(4, 10), 0, is_reported)
        if kind == "capped_ue":
            return cls(
                kind, int(rng.integers(9, 12)), db=rng.uniform(3, 8), is_reported=is_reported
            )
        share = rng.uniform(0.08, 0.25)
        return cls(kind, int(rng.integers(NUM_UES)), share=share, is_reported=is_reported)

    def is_alone_in(self, findings):
        """Whether these name it, and nothing else. Each has a kind, UE ids and a text."""
        named = [(kind, list(ue_ids)) for kind, ue_ids, _ in findings]
        if self.kind == "bad_slot":
            place = f"Slot {self.place} of every {self.period} "
            return named == [(self.kind, [])] and findings[0][2].startswith(place)
        return named == [(self.kind, [self.ue])] * bool(self.kind)


class FaultyReceiver(CellReceiver):
    def __init__(self, air, fault):
        super().__init__(air)
        self.fault, self.rng = fault, np.random.default_rng(air.drop.seed)

    def receive(self, index, start_prb, num_prbs, ues):
        fault, healthy = self.fault, super().receive(index, start_prb, num_prbs, ues)
        sinr_db, reported_db = healthy.sinr_db.copy(), healthy.reported_db.copy()
        is_hit = np.equal(ues, fault.ue)
        if fault.kind == "bad_slot" and slot_of(index) % fault.period == fault.place:
            sinr_db, reported_db = sinr_db - fault.db, reported_db - fault.db
        elif fault.kind == "capped_ue":
            for values in (sinr_db, reported_db):
                values[is_hit] = values[is_hit].clip(max=fault.db)
        elif fault.kind == "lost_blocks" and self.rng.random() < fault.share:
            sinr_db[is_hit], reported_db[is_hit] = -100, NOISE_DB
        return Reception(sinr_db, reported_db if fault.is_reported else healthy.reported_db)


def by_the_rival(air, fault):
    return run(air, Rival(air, RivalSettings()), FaultyReceiver(air, fault))


def as_rows(log):
    """As `stack_logs` takes them."""
    return [
        SimpleNamespace(
            slot=slot_of(sent.uplink_slot),
            k2=4,
            ue=sent.grant.ue,
            harq=sent.first_slot % 16,
            round=sent.harq_round,
            rv=(0, 2, 3, 1)[sent.harq_round],
            start_prb=sent.group.start_prb,
            num_prbs=sent.group.num_prbs,
            num_symbols=14,
            dmrs_res_per_prb=12,
            layers=1,
            table=MCS_TABLE,
            mcs=sent.grant.mcs_index,
            tbs_bits=int(sent.block_bits),
            crc=sent.ack,
            sinr_db=float(sent.reported_db),
            ph_db=None,
            ph_prbs=0,
        )
        for sent in log
    ]


class _Counted(NamedTuple):
    """An engine whose feedback its handlers count."""

    handlers: object

    def __getattr__(self, name):
        return getattr(self.handlers.engine, name)

    def run(self, slot):
        result = self.handlers.engine.run(slot)
        self.handlers.note_feedback(slot.cell_id, result.applied)
        return result


def served_by_us(air, fault, rivals_log):
    """On the rival's groups, from SRS reports. Returns the server's handlers."""
    handlers = new_handlers(Settings(detectors=("lmmse",)))
    run(air, Ours(air, _Counted(handlers), same_groups_as(rivals_log)), FaultyReceiver(air, fault))
    return handlers


def inspected(handlers):
    (cell,) = handlers.Inspect(pb.InspectRequest(), lambda: True).cells
    return [(finding.kind, finding.ue_ids, finding.text) for finding in cell.findings]


class RivalWithMaps(Rival):
    """On the groups of the rival's own run. A new block has the MCS of its UE's map if there is
    one, and the rival's offset then rests."""

    def __init__(self, air, stream, rivals_log):
        super().__init__(air, RivalSettings())
        self.grouping, self.stream, self.mapped = same_groups_as(rivals_log), stream, set()
        stream.follow([as_ue(air, ue, None, None) for ue in range(NUM_UES)], Allocation(NUM_PRBS))
        self.first_mcs = {}  # of each block, by its UE and its first slot

    def hear(self, results):
        feedback = []
        for sent in results:
            ue, prbs = sent.grant.ue, sent.group.num_prbs
            mcs = self.first_mcs.setdefault((ue, sent.first_slot), sent.grant.mcs_index)
            feedback.append(
                Feedback(
                    0,
                    ue,
                    "ack" if sent.ack else "nack",
                    sent.harq_round,
                    mcs,
                    float(sent.reported_db),
                    slot_of(sent.uplink_slot),
                    Allocation(prbs, start_prb=sent.group.start_prb),
                )
            )
        if results:
            self.stream.send(slot_of(results[0].uplink_slot) + 2, feedback=feedback)
            assert not self.stream.receive().errors
        super().hear(
            [
                sent._replace(harq_round=MAX_ROUNDS)  # which steps no offset
                if (sent.grant.ue, sent.uplink_slot) in self.mapped
                else sent
                for sent in results
            ]
        )

    def pair(self, demand, worth_of, gram):
        return self.grouping(demand)

    def grant(self, demand):
        groups = super().grant(demand)
        for group in groups:
            for place, grant in enumerate(group.grants):
                if mcs := self.stream.lookup(grant.ue, slot_of(demand.uplink_slot), group.num_prbs):
                    group.grants[place] = grant._replace(mcs_index=mcs.mcs_index)
                    self.mapped.add((grant.ue, demand.uplink_slot))
        return groups


def with_a_share_of_maps(air, rivals_log, map_share, folder=None, cell_id=1):
    """The cell's log, from a real server."""
    with (
        serving(detectors=("lmmse",), map_share=map_share, record=folder) as (server, _),
        Client(server.address) as client,
        client.stream(cell_id) as stream,
    ):
        return run(air, RivalWithMaps(air, stream, rivals_log))


def bits_per_block(log, first_rounds_only):
    """Every transmission has the same PRBs."""
    counted = [sent for sent in log if sent.harq_round == 0 or not first_rounds_only]
    return np.mean([sent.delivered_bits for sent in counted])
