"""linkgym's published protocol, through the gRPC API of a server with default settings.

linkgym pins another Sionna, so it needs an environment of its own:

    python -m venv .gym && .gym/bin/pip install linkgym==0.4.0 grpcio protobuf
    PYTHONPATH=service .gym/bin/python tests/benchmarks/linkgym_policy.py HOST:PORT [target BLER]

The policy reads only what linkgym's OLLA does: the last slot's wideband SINR and its ACK.
"""

import sys

import grpc
import linkgym
import torch

from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub

MIN_MCS, ALLOCATION = 3, pb.Allocation(num_prbs=52, dmrs_res_per_prb=24)


class Policy:
    def __init__(self, stub, target):
        self.stub, self.ue = stub, pb.Ue(ue_id=1, min_mcs=MIN_MCS, target_bler=target)
        self.cell_id = 0

    def reset(self):
        """Each episode is a new cell, so that none learns from another."""
        self.cell_id, self.slot, self.decision_ids = self.cell_id + 1, -1, {}

    def act(self, observation, info):
        self.slot, report = self.slot + 1, info["report"]
        if report is None:
            return 0
        feedback = pb.Feedback(
            decision_id=self.decision_ids.pop(report["slot"], 0),
            ue_id=1,
            outcome=pb.Feedback.OUTCOME_ACK if report["ack"] else pb.Feedback.OUTCOME_NACK,
            sinr_db=report["sinr_wideband_db"],
            slot=report["slot"],
        )
        self.stub.ReportFeedback(
            pb.ReportFeedbackRequest(cell_id=self.cell_id, feedback=[feedback])
        )
        request = pb.SelectMcsRequest(
            cell_id=self.cell_id, allocation=ALLOCATION, ues=[self.ue], slot=self.slot
        )
        decision = self.stub.SelectMcs(request)
        self.decision_ids[self.slot] = decision.decision_id
        return decision.grants[0].mcs_index - MIN_MCS


if __name__ == "__main__":
    torch.set_num_threads(1)
    with grpc.insecure_channel(sys.argv[1]) as connection:
        policy = Policy(
            LinkAdaptationServiceStub(connection), float(sys.argv[2]) if sys.argv[2:] else None
        )
        result = linkgym.evaluate(policy, seeds=range(1000, 1010), episodes_per_seed=5)
    mbps, bler = result["goodput_mbps"]["mean"], result["observed_tbler"]["mean"]
    print(f"{mbps:.2f} Mbit/s at BLER {bler:.3f}")
