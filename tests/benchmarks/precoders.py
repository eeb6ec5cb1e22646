"""Goodput of the chosen rank and precoder, by decoding behind the Wiener estimator.

    PYTHONPATH=tests python tests/benchmarks/precoders.py [SCENARIO [GROUPS]]    # umi 40

UEs have 4 ports, `qam256`, 12 PRBs and a 10% target, and are known from a noisy SRS. One UE sends
up to 4 layers to 4 antennas, and a pair up to 2 each to 8. Every scheme gets its MCS and its
detector from linkadapt, for the precoders that it picks:

- exhaustive: those of the most expected bits, among all;
- fixed rank: the same within one rank, which is the best for all UEs in hindsight;
- capacity: each UE's own best by the capacity of its wideband covariance.
"""

import itertools
import sys
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from linkadapt import Allocation
from linkadapt.nr.codebook import precoders
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.link.detectors import find_detector
from linkadapt.offline.link.estimators import wiener
from linkadapt.offline.link.receivers import PuschReceiver
from linkadapt.offline.link.slot import count_block_errors
from linkadapt.offline.link.sounding import measure_srs
from linkadapt.offline.sites import Site, draw_ues
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.wire import COHERENCES
from serving import new_handlers, srs_report, tensor

PRBS, PORTS, SLOTS, TABLE = 12, 4, 16, STANDARD_TABLES["qam256"]
SETUPS = {"one UE": (1, 4, (1, 2, True)), "pairs": (2, 2, (2, 2, True))}  # UEs, max_rank, array


def decode(decision, h, allocation, rng, slots=SLOTS):
    """The delivered bits a slot, and the BLER, on `h` [subcarriers, antennas, layers]."""
    receiver = PuschReceiver(np.ascontiguousarray(h, "c8"), allocation.dmrs_pattern, wiener)
    grants = [(TABLE[grant.mcs_index], grant.num_layers) for grant in decision.grants]
    detect = find_detector(decision.detector).detect
    blers = count_block_errors(detect, receiver, allocation, grants, slots, rng) / slots
    return np.dot([grant.tbs_bits for grant in decision.grants], 1 - blers), blers.mean()


def sound(handlers, ues, rng):
    """Stores a noisy report of each UE's [subcarriers, antennas, ports], and returns those."""
    measured = [measure_srs(h, 1, rng) for h in ues]
    reports = [
        srs_report(srs, ue_id=ue, snr_db=10 * np.log10(np.mean(abs(h) ** 2)))
        for ue, (h, srs) in enumerate(zip(ues, measured, strict=True))
    ]
    handlers.StoreSrs(pb.StoreSrsRequest(reports=reports), bool)
    return measured


def score(handlers, groups):
    chunks = (groups[first : first + 1024] for first in range(0, len(groups), 1024))
    replies = (handlers.ScoreGroups(pb.ScoreGroupsRequest(groups=one), lambda: 1) for one in chunks)
    return [one for reply in replies for one in reply.scores]


def request_for(sources, layers):
    ues = [
        pb.Ue(ue_id=ue, num_layers=count, mcs_table="qam256", srs=source)
        for ue, (source, count) in enumerate(zip(sources, layers, strict=True))
    ]
    return pb.SelectMcsRequest(allocation={"num_prbs": PRBS}, ues=ues)


def by_capacity(srs, codebook):
    covariance = np.einsum("fap,faq->pq", srs.conj(), srs) / len(srs)

    def capacity(key):
        w = codebook[key]
        return np.linalg.slogdet(np.eye(w.shape[1]) + w.conj().T @ covariance @ w)[1]

    return max(codebook, key=capacity)


def compare_on(handlers, ues, max_rank, coherence, rng, judge=decode):
    """By scheme, what `judge` returns."""
    codebook = {
        (rank, one.tpmi): one.matrix
        for rank in range(1, max_rank + 1)
        for one in precoders(PORTS, rank, coherence)
    }
    measured, choices = (
        sound(handlers, ues, rng),
        list(itertools.product(codebook, repeat=len(ues))),
    )
    sources = {key: pb.SrsSource(precoder=tensor(matrix)) for key, matrix in codebook.items()}
    groups = [request_for([sources[key] for key in one], [r for r, _ in one]) for one in choices]
    scores = dict(zip(choices, score(handlers, groups), strict=True))
    source = pb.SrsSource(codebook={"max_rank": max_rank, "coherence": COHERENCES[coherence]})
    (ours,) = score(handlers, [request_for([source] * len(ues), [None] * len(ues))])

    @cache
    def judged(choice):
        h = np.concatenate([h @ codebook[key] for h, key in zip(ues, choice, strict=True)], axis=2)
        return judge(scores[choice].decision, h, Allocation(PRBS), rng)

    def best(among):
        return max(among, key=lambda choice: scores[choice].expected_bits)

    picks = {
        "ours": tuple((grant.num_layers, grant.tpmi) for grant in ours.decision.grants),
        "exhaustive": best(choices),
        "capacity": tuple(by_capacity(srs, codebook) for srs in measured),
    }
    for rank in range(1, max_rank + 1):
        picks[rank] = best(one for one in choices if all(own == rank for own, _ in one))
    assert ours.decision.grants[0].tbs_bits == scores[picks["ours"]].decision.grants[0].tbs_bits
    return {scheme: judged(choice) for scheme, choice in picks.items()}


def main(scenario="umi", groups=40, judge=decode):
    handlers, groups = new_handlers(Settings()), int(groups)
    for name, (count, max_rank, array) in SETUPS.items():
        rng = np.random.default_rng(1)
        drawn = draw_ues(Site(scenario, *array, los=False), groups * count, PORTS, PRBS, rng, 12)
        snrs_db = np.linspace(-2, 24, groups).repeat(count) + rng.normal(0, 2, len(drawn))
        cases = (drawn * 10 ** (snrs_db / 20)[:, None, None, None]).reshape(
            groups, count, *drawn.shape[1:]
        )
        for coherence in ("none", "full"):
            rows = [compare_on(handlers, ues, max_rank, coherence, rng, judge) for ues in cases]
            means = {scheme: np.mean([row[scheme] for row in rows], 0) for scheme in rows[0]}
            (bits, bler), rank = (
                means["ours"],
                max(range(1, max_rank + 1), key=lambda r: means[r][0]),
            )
            print(
                f"{name}, coherence {coherence}: BLER {bler:.1%}, "
                f"{bits / means['exhaustive'][0]:.1%} of exhaustive, "
                f"{bits / means[rank][0] - 1:+.1%} over the best fixed rank ({rank}), "
                f"{bits / means['capacity'][0] - 1:+.1%} over capacity",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
