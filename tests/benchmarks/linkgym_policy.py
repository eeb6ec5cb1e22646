"""linkgym's published protocol, through the gRPC API of a server with default settings.

linkgym pins another Sionna, so it needs an environment of its own:

    python -m venv .gym && .gym/bin/pip install linkgym==0.4.0 grpcio protobuf
    PYTHONPATH=service .gym/bin/python tests/benchmarks/linkgym_policy.py HOST:PORT [target BLER]

The policy reads only what linkgym's OLLA does: the last slot's wideband SINR and its ACK.
"""

import sys

import grpc
import linkgym
import numpy as np
import torch

from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub

MIN_MCS, ALLOCATION = 3, pb.Allocation(num_prbs=52, dmrs_res_per_prb=24)


class Policy:
    def __init__(self, stub, target):
        self.stub, self.ue = stub, pb.Ue(ue_id=1, min_mcs=MIN_MCS, target_bler=target)

    def reset(self):
        self.stub.ReleaseUes(pb.ReleaseUesRequest(ue_ids=[1]))
        self.slot, self.decision_ids = -1, {}

    def act(self, observation, info):
        self.slot, report = self.slot + 1, info["report"]
        if report is None:
            return 0
        if (decision_id := self.decision_ids.pop(report["slot"], None)) is not None:
            outcome = pb.Feedback.OUTCOME_ACK if report["ack"] else pb.Feedback.OUTCOME_NACK
            feedback = pb.Feedback(decision_id=decision_id, ue_id=1, outcome=outcome)
            self.stub.ReportFeedback(pb.ReportFeedbackRequest(feedback=[feedback]))
        amplitude = np.array(10 ** (report["sinr_wideband_db"] / 20), "<c8")
        h = pb.ComplexTensor(shape=(1, 1, 1), data=amplitude.tobytes())
        channel = pb.ChannelEstimate(h=h, noise_power=1, slot=report["slot"])
        request = pb.SelectMcsRequest(
            channel=channel, allocation=ALLOCATION, ues=[self.ue], slot=self.slot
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
