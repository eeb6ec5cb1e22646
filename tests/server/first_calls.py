"""Run in a new process: fails if a request needs a kernel that the server's start did not load."""

import numpy as np

from helpers import rayleigh
from linkadapt.kernels.compiler import KERNELS
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import NACK, H, Stream, feedback_for, raw_request, serving, srs_report, tensor


def loaded():
    return {name for name, kernel in KERNELS.items() if kernel.is_loaded}


def requests():
    for shape, snr_db in (((1, 1, 1), 5), ((24, 16, 4), 5), ((6, 8, 8), 90), ((1, 16, 16), -60)):
        yield raw_request(rayleigh(0, *shape, snr_db), 0, slot=4)
        yield raw_request(
            rayleigh(0, *shape, snr_db), search=pb.SEARCH_ALGORITHM2, efficiency_weight=0
        )
    yield (coloured := raw_request())
    coloured.channel.noise_covariance.CopyFrom(tensor(np.eye(4)))
    yield coloured
    source = pb.SrsSource(report=srs_report(H), precoder=tensor(np.ones((2, 1))))
    ue = pb.Ue(srs=source, transform_precoding=True, pi2_bpsk=True, bmdr_offset=0)
    yield pb.SelectMcsRequest(allocation=pb.Allocation(num_prbs=6), ues=[ue], slot=4)
    source = pb.SrsSource(report=srs_report(H), codebook={"coherence": pb.COHERENCE_FULL})
    ues = [pb.Ue(ue_id=ue, srs=source, buffer_bytes=99) for ue in range(2)]
    yield pb.SelectMcsRequest(allocation=pb.Allocation(num_prbs=6), ues=ues, min_prbs=1)
    resent = raw_request(min_prbs=2)
    resent.ues[0].retransmission.earlier.add(mcs_index=20, effective_sinr_db=5)
    resent.ues[1].power_headroom.num_prbs = 3
    yield resent


if __name__ == "__main__":
    with serving() as (_, stub), Stream(stub) as stream:
        ready = loaded()
        for request in requests():
            feedback = feedback_for(stub.SelectMcs(request), NACK)
            feedback[0].sinr_db, feedback[0].used_mcs = 5, 3
            assert stream.ask(feedback=feedback, groups=[request]).results[0].decision.grants
            assert (
                stub.ScoreGroups(pb.ScoreGroupsRequest(groups=[request])).scores[0].decision.grants
            )
        stub.SetCellState(stub.GetCellState(pb.GetCellStateRequest()))
        for mapping in pb.Mapping.values():
            for h in (H, H[:1, :, :1]):
                group, ues = (
                    raw_request(h),
                    [pb.Ue(ue_id=i, fixed_mcs=5) for i in range(h.shape[2])],
                )
                stub.PredictLink(
                    pb.PredictLinkRequest(
                        channel=group.channel, allocation=group.allocation, ues=ues, mapping=mapping
                    )
                )
        assert len(ready) > 20
        assert set(KERNELS) == ready, set(KERNELS) - ready
