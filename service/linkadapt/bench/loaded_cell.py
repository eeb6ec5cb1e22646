"""The messages of a loaded cell.

It has 64 UEs on 16 antennas and 272 PRBs, each sounded every 32 slots in PRGs of 4. Each slot has 4
groups of 4 random UEs on 8 to 68 PRBs, and feedback. A block fails if the BMDR of its channel, with
a random error, is below what its MCS needs. There are three kinds of traffic:

- "plain": every UE has `qam256`, and feedback is a CRC.
- "everyday": each UE has one of two MCS tables, a power offset, a headroom and a buffer. A third
  send UCI, and a tenth resend their newest block. Feedback has the measured SINR and the PRBs that
  were used. All that is drawn anew for each UE and slot.
- "open": the same, with a codebook for each UE's 2 ports and `min_prbs` for each group. Its two
  DMRS symbols have ports for 8 layers.
"""

import random
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from linkadapt.arrays import Complex
from linkadapt.bench.traffic import GRANT_DELAY_SLOTS, multipath_channels
from linkadapt.v1 import link_adaptation_pb2 as pb

Traffic = Literal["plain", "everyday", "open"]
NUM_UES = 64
GROUPS = 4
_ANTENNAS = 16
_PRGS = 68
_PRG_SIZE = 4
_SRS_PERIOD_SLOTS = 32
_UES_IN_GROUP = 4
_LEAST_PRBS = 8
_MOST_PRBS = 68
_BMDR_STD = 0.01  # from block to block
_SINR_STD_DB = 0.7  # of a measurement
_RESENT_SHARE = 0.1
_UCI_SHARE = 1 / 3
_RV_SEQUENCE = (0, 2, 3, 1)


class _Block(NamedTuple):
    """A UE's newest transport block."""

    decision_id: int  # of its latest round
    harq_round: int


class LoadedCell:
    def __init__(
        self,
        cell_id: int,
        detectors: Sequence[str],
        rng: np.random.Generator,
        traffic: Traffic,
        with_harq: bool = False,
    ) -> None:
        """`with_harq`, each UE of a cell that is not plain has one of several kinds of `harq`."""
        self._with_harq = with_harq
        self.cell_id = cell_id
        self._detectors = detectors
        self._traffic = traffic
        self._slot = 0
        ports = 2 if traffic == "open" else 1
        h = multipath_channels(NUM_UES, _PRGS * _PRG_SIZE, _ANTENNAS, ports, rng)
        by_prg = h.reshape(NUM_UES, _PRGS, _PRG_SIZE, _ANTENNAS, ports).mean(2)
        self._reports = [_report(ue_id, own) for ue_id, own in enumerate(by_prg)]
        # Python's own generator draws single numbers several times as fast as NumPy's.
        self._random = random.Random(int(rng.integers(2**63)))
        self._unanswered: dict[int, pb.SlotRequest] = {}  # by slot
        self._blocks: dict[int, _Block] = {}  # by UE

    def following(self, answers: Iterable[pb.SlotResponse]) -> bytes:
        """The next `SlotRequest`, with feedback for these answers. The first sounds every UE."""
        message = pb.SlotRequest(cell_id=self.cell_id, slot=self._slot + GRANT_DELAY_SLOTS)
        due = self._reports[self._slot % _SRS_PERIOD_SLOTS :: _SRS_PERIOD_SLOTS]
        for report in due if self._slot else self._reports:
            report.slot = self._slot
            message.srs_reports.append(report)
        for answer in answers:
            asked = self._unanswered.pop(answer.slot)
            for group, result in zip(asked.groups, answer.results, strict=True):
                self._add_feedback(answer.slot, group, result.decision, message)
        self._add_groups(message)
        self._unanswered[message.slot] = message
        self._slot += 1
        return message.SerializeToString()

    def _add_groups(self, message: pb.SlotRequest) -> None:
        """Side by side in the band."""
        ue_ids = self._random.sample(range(NUM_UES), GROUPS * _UES_IN_GROUP)
        start_prb = 0
        for first in range(0, len(ue_ids), _UES_IN_GROUP):
            num_prbs = self._random.randint(_LEAST_PRBS, _MOST_PRBS)
            group = message.groups.add(detectors=self._detectors)
            group.allocation.start_prb = start_prb
            group.allocation.num_prbs = num_prbs
            start_prb += num_prbs
            if self._traffic == "open":
                group.allocation.dmrs_res_per_prb = 24
                group.min_prbs = self._random.randint(1, num_prbs // 2)
            for ue_id in ue_ids[first : first + _UES_IN_GROUP]:
                ue = group.ues.add(ue_id=ue_id, mcs_table="qam256")
                if self._traffic != "plain":
                    self._vary(ue)

    def _vary(self, ue: pb.Ue) -> None:
        draw = self._random
        ue.mcs_table = draw.choice(("qam64", "qam256"))
        ue.srs.power_offset_db = draw.uniform(-3, 3)
        ue.power_headroom.db = draw.uniform(-3, 15)
        ue.power_headroom.num_prbs = draw.randint(_LEAST_PRBS, _MOST_PRBS)
        if draw.random() < _UCI_SHARE:
            ue.reserved_res = draw.randint(12, 120)
        if self._traffic == "open":
            ue.srs.codebook.coherence = draw.choice((pb.COHERENCE_NONE, pb.COHERENCE_FULL))
        if self._with_harq:  # by its id, so that all other draws stay the same
            ue.harq.max_rounds = len(_RV_SEQUENCE) + ue.ue_id % 3
            ue.harq.resizable = ue.ue_id % 2 == 0
            ue.harq.residual_bler = 0.01 if ue.ue_id % 5 else 0.001
            ue.harq.rv_sequence.extend(_RV_SEQUENCE)
        block = self._blocks.pop(ue.ue_id, None)
        has_rounds_left = block is not None and block.harq_round + 1 < len(_RV_SEQUENCE)
        if draw.random() < _RESENT_SHARE and block is not None and has_rounds_left:
            ue.retransmission.decision_id = block.decision_id
            ue.retransmission.rv = _RV_SEQUENCE[block.harq_round + 1]
        else:
            ue.buffer_bytes = round(10 ** draw.uniform(2, 5))

    def _add_feedback(
        self,
        slot: int,
        group: pb.SelectMcsRequest,
        decision: pb.SelectMcsResponse,
        message: pb.SlotRequest,
    ) -> None:
        draw = self._random
        for ue, grant in zip(group.ues, decision.grants, strict=True):
            failed = grant.bmdr + draw.gauss(0, _BMDR_STD) < grant.required_bmdr
            feedback = message.feedback.add(
                decision_id=decision.decision_id,
                ue_id=grant.ue_id,
                outcome=pb.Feedback.OUTCOME_NACK if failed else pb.Feedback.OUTCOME_ACK,
            )
            if self._traffic == "plain":
                continue
            feedback.slot = slot
            feedback.harq_round = _RV_SEQUENCE.index(ue.retransmission.rv)
            feedback.sinr_db = grant.effective_sinr_db + draw.gauss(0, _SINR_STD_DB)
            feedback.used_allocation.CopyFrom(group.allocation)
            feedback.used_allocation.num_prbs = max(decision.num_prbs - draw.randint(0, 2), 1)
            self._blocks[grant.ue_id] = _Block(decision.decision_id, feedback.harq_round)


def _report(ue_id: int, h: Complex) -> pb.SrsReport:
    """From [PRGs, antennas, ports] at unit noise. As in FAPI, it is int16, scaled to its peak."""
    pairs = np.ascontiguousarray(h.T).view(np.float32)
    return pb.SrsReport(
        ue_id=ue_id,
        iq_representation=1,
        num_ports=h.shape[2],
        num_antennas=_ANTENNAS,
        num_prgs=_PRGS,
        prg_size=_PRG_SIZE,
        channel_matrix=np.rint(pairs / abs(pairs).max() * 32767).astype("<i2").tobytes(),
        snr_db=10 * np.log10(np.mean(abs(h) ** 2)),
    )
