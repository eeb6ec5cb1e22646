"""Every plan can be sent, whatever the mix of UEs, limits and earlier slots."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from helpers import multipath
from linkadapt import (
    Allocation,
    Codebook,
    Dmrs,
    Feedback,
    Harq,
    LinkAdapter,
    PowerHeadroom,
    Retransmission,
    SrsReport,
    SrsSource,
    Ue,
    WeightedUe,
)
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.nr.tbs import allows_transform_precoding, transport_block_size

CELL_IDS = itertools.count(1)
MAX_ROUNDS = 4


class MixedCell:
    def __init__(self, adapter, rng):
        self.adapter, self.rng, self.cell_id = adapter, rng, next(CELL_IDS)
        self.antennas = int(rng.choice([1, 2, 4, 8, 16]))
        self.band = Allocation(int(rng.integers(1, 107)), start_prb=int(rng.integers(0, 30)))
        self.ports = 4
        if self.may(0.3):
            self.band = replace(self.band, dmrs=Dmrs(num_symbols=2), dmrs_res_per_prb=24)
            self.ports = 8
        self.sounded_prbs = {}
        self.ues = [self.attach(ue_id) for ue_id in range(rng.integers(1, 30))]
        self.failed = {}  # by UE: its latest decision, its first one's PRBs and grant, its rounds

    def may(self, probability):
        return self.rng.random() < probability

    def attach(self, ue_id):
        rng, band = self.rng, self.band
        ue = Ue(ue_id, mcs_table=str(rng.choice(["qam64", "qam256", "qam64_low_se"])))
        snr_db = rng.uniform(-8, 25)
        if self.may(0.15):
            entry = Feedback(0, ue_id, sinr_db=snr_db, slot=0)
            self.adapter.report_feedback([entry], cell_id=self.cell_id)
        else:
            ports = int(rng.choice([1, 1, 2, 4]))
            h = multipath(int(rng.integers(2**31)), band.num_prbs, self.antennas, ports, snr_db)
            skipped = int(rng.integers(band.num_prbs)) if self.may(0.15) else 0
            start_prb = band.start_prb + skipped
            report = SrsReport.of(h[6::12][skipped:], 0, ue_id=ue_id, start_prb=start_prb)
            self.adapter.store_srs([report], cell_id=self.cell_id)
            self.sounded_prbs[ue_id] = start_prb
            if ports > 1:
                max_rank = int(rng.integers(1, min(ports, self.antennas) + 1))
                ue = replace(ue, srs=SrsSource(codebook=Codebook(max_rank, "full")))
        if ue.srs is None and self.may(0.2):
            ue = replace(ue, transform_precoding=True)
        if self.may(0.3):
            ue = replace(ue, power_headroom=PowerHeadroom(rng.uniform(-10, 3), band.num_prbs))
        if self.may(0.2):
            ue = replace(ue, min_mcs=int(rng.integers(4)), max_mcs=int(rng.integers(4, 25)))
        return replace(ue, harq=Harq(resizable=self.may(0.5))) if self.may(0.5) else ue

    def for_this_slot(self, ue):
        if ue.ue_id in self.failed:
            return replace(ue, retransmission=Retransmission(self.failed[ue.ue_id][0], rv=2))
        buffer_bytes = int(self.rng.choice([0, 20, 300, 5000])) if self.may(0.4) else None
        return replace(ue, buffer_bytes=buffer_bytes, reserved_res=40 * self.may(0.2))

    def run_slot(self, slot):
        """Returns the number of grants."""
        rng = self.rng
        ues = [
            WeightedUe(self.for_this_slot(ue), rng.lognormal(0, 2) * self.may(0.9))
            for ue in self.ues
        ]
        limits = {
            name: int(rng.integers(least, most))
            for name, least, most in (
                ("max_layers", 4 if self.failed else 1, 9),
                ("max_grants", 1, 12),
                ("max_nonlinear_prbs", 0, 60),
            )
            if self.may(0.4)
        }
        plan = self.adapter.plan_slot(self.band, ues, cell_id=self.cell_id, slot=slot, **limits)
        assert plan.errors == ()
        self.check_plan(plan, ues, limits)
        self.decode(plan)
        return sum(len(group.decision.grants) for group in plan.groups)

    def check_plan(self, plan, ues, limits):
        free_from, nonlinear_prbs, granted = self.band.start_prb, 0, []
        for group in plan.groups:
            decision = group.decision
            assert group.start_prb >= free_from
            assert decision.num_prbs >= 1
            free_from = group.start_prb + decision.num_prbs
            nonlinear_prbs += decision.num_prbs * (decision.detector == "kbest32")
            layers = sum(grant.num_layers for grant in decision.grants)
            assert layers <= min(self.antennas, self.ports, limits.get("max_layers", layers))
            for grant in decision.grants:
                granted.append(grant.ue_id)
                self.check_grant(group, grant, ues[grant.ue_id])
        assert free_from <= self.band.start_prb + self.band.num_prbs
        assert len(granted) == len(set(granted)) <= limits.get("max_grants", len(ues))
        assert nonlinear_prbs <= limits.get("max_nonlinear_prbs", nonlinear_prbs)
        assert self.failed.keys() & set(granted) or not self.failed

    def check_grant(self, group, grant, weighted):
        ue, num_prbs = weighted.ue, group.decision.num_prbs
        if ue.ue_id in self.sounded_prbs:
            assert group.start_prb >= self.sounded_prbs[ue.ue_id] - 8  # as far as a report serves
        else:
            assert len(group.decision.grants) == 1
        if ue.transform_precoding:
            assert allows_transform_precoding(num_prbs)
            assert group.decision.detector == "lmmse"
        assert (grant.tpmi is not None) == (ue.srs is not None)
        assert grant.num_layers <= (ue.srs.codebook.max_rank if ue.srs else 1)
        if ue.retransmission:
            _, first_prbs, first, _ = self.failed[ue.ue_id]
            assert grant.tbs_bits == first.tbs_bits
            assert num_prbs == first_prbs or ue.harq is None or ue.harq.resizable
            return
        assert weighted.weight > 0
        assert ue.buffer_bytes != 0
        assert (ue.min_mcs or 0) <= grant.mcs_index <= (ue.max_mcs or 28)
        if not ue.transform_precoding:
            mcs = STANDARD_TABLES[ue.mcs_table][grant.mcs_index]
            allocation = replace(self.band, num_prbs=num_prbs)
            assert grant.tbs_bits == transport_block_size(allocation, mcs, grant.num_layers)

    def decode(self, plan):
        feedback = []
        for decision in [group.decision for group in plan.groups]:
            for grant in decision.grants:
                _, *block, rounds = self.failed.pop(grant.ue_id, (0, decision.num_prbs, grant, 0))
                outcome = "nack" if self.may(0.3) else "ack"
                feedback.append(Feedback(decision.decision_id, grant.ue_id, outcome, rounds))
                if outcome == "nack" and rounds + 1 < MAX_ROUNDS:
                    self.failed[grant.ue_id] = (decision.decision_id, *block, rounds + 1)
        self.adapter.report_feedback(feedback, cell_id=self.cell_id)


@pytest.fixture(scope="module", params=[{}, {"detectors": ["lmmse"], "common_order": True}])
def planner(request):
    return LinkAdapter(**request.param)


@pytest.mark.parametrize("seed", range(6))
def test_no_plan_breaks_a_constraint(planner, seed):
    rng, num_grants = np.random.default_rng(seed), 0
    for _ in range(20):
        cell = MixedCell(planner, rng)
        num_grants += sum(cell.run_slot(slot) for slot in range(10, 70, 10))
    assert num_grants > 300
