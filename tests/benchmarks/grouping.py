"""Grouping by `ScoreGroups` against the paper's correlation rule, by real decoding.

    PYTHONPATH=tests python tests/benchmarks/grouping.py

Each UMi cell has 10 UEs on 16 antennas and 24 PRBs. Both rules make a group of up to 4 around each
UE, and the cell serves its groups in turn. The scheduler knows the UEs by their noisy int16 SRS
reports, and the receiver has the Wiener estimator.
"""

import grpc
import numpy as np
from air import SLOT_SECONDS, Air
from scipy.stats import gmean
from servers import SERVE, running
from threadpoolctl import threadpool_limits

from linkadapt import Allocation
from linkadapt.offline.link.sounding import measure_srs
from linkadapt.offline.sites import Site, draw_ues
from linkadapt.offline.study.scheduling import form_groups
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.v1.link_adaptation_pb2_grpc import LinkAdaptationServiceStub
from serving import srs_report

CELLS, UES, MAX_SIZE, PRBS, SLOTS = 12, 10, 4, 24, 4
# The paper's threshold, looser ones, and none.
THRESHOLDS = (0.1, 0.3, 0.5, 0.7, 1.01)


def scores(stub, groups):
    allocation = pb.Allocation(num_prbs=PRBS)
    requests = [
        pb.SelectMcsRequest(
            allocation=allocation, ues=[pb.Ue(ue_id=ue, mcs_table="qam256") for ue in group]
        )
        for group in groups
    ]
    return stub.ScoreGroups(pb.ScoreGroupsRequest(groups=requests)).scores


def by_scores(stub):
    """Adds the UE that raises the proportional-fair sum most, for as long as one does."""
    groups, served = (
        [],
        np.array([one.expected_bits for one in scores(stub, [[ue] for ue in range(UES)])]),
    )
    for first in range(UES):
        options, best, best_merit = [[first]], None, -1
        while options:
            bits = [
                [g.tbs_bits * (1 - g.predicted_bler) for g in one.decision.grants]
                for one in scores(stub, options)
            ]
            merits = [np.sum(own / served[group]) for own, group in zip(bits, options, strict=True)]
            if max(merits) <= best_merit:
                break
            best_merit, place = max(merits), np.argmax(merits)
            best, best_bits = options[place], bits[place]
            options = [[*best, ue] for ue in range(UES) if ue not in best and len(best) < MAX_SIZE]
        groups.append(best)
        served[best] += best_bits
    return groups


def deliver(stub, air, h, groups):
    """Each UE's Mbit/s."""
    decisions = [score.decision for score in scores(stub, groups)]
    transmissions = [
        (decision.detector, air.new_slot(h[..., group]), [one.mcs_index for one in decision.grants])
        for group, decision in [*zip(groups, decisions, strict=True)] * SLOTS
    ]
    bits = np.zeros(UES)
    for group, own in zip(groups * SLOTS, air.send(transmissions), strict=True):
        bits[group] += own
    return bits / (len(groups) * SLOTS * SLOT_SECONDS) / 1e6


def compare(stub, rng):
    air, results = Air(Allocation(PRBS), rng), {}
    for _ in range(CELLS):
        drawn = draw_ues(Site("umi", 2, 8, False, los=False), UES, 1, PRBS, rng, 12)[..., 0]
        h = (drawn.transpose(1, 2, 0) * 10 ** (rng.uniform(-4, 8, UES) / 20)).astype("c8")
        srs, snrs_db = measure_srs(h, 1, rng), 10 * np.log10(np.mean(abs(h) ** 2, axis=(0, 1)))
        reports = [srs_report(srs[..., [ue]], ue_id=ue, snr_db=snrs_db[ue]) for ue in range(UES)]
        stub.StoreSrs(pb.StoreSrsRequest(reports=reports))
        directions = np.linalg.eigh(np.einsum("fau,fbu->uab", srs, srs.conj()))[1][..., -1]
        rules = {
            f"correlation under {most}": form_groups(directions, most, MAX_SIZE)
            for most in THRESHOLDS
        }
        for name, groups in {**rules, "scores": by_scores(stub)}.items():
            results.setdefault(name, []).append(
                (deliver(stub, air, h, groups), np.mean([*map(len, groups)]))
            )
    for name, cells in results.items():
        mbps, sizes = map(np.array, zip(*cells, strict=True))
        print(
            f"{name}: {sizes.mean():.1f} UEs a group, {mbps.sum(1).mean():.1f} Mbit/s a cell, "
            f"geometric mean {gmean(mbps, axis=None):.2f} a UE"
        )


if __name__ == "__main__":
    with (
        threadpool_limits(1),
        running(SERVE) as (_, address),
        grpc.insecure_channel(address) as connection,
    ):
        compare(LinkAdaptationServiceStub(connection), np.random.default_rng(1))
