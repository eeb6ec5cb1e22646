"""The choice of PRBs for a power-limited UE, by decoding behind the Wiener estimator, and its time.

    PYTHONPATH=tests python tests/benchmarks/prbs.py [SCENARIO [UES]]    # umi 40

A UE with one port may have up to 51 PRBs on 4 antennas, and has the power for 2 to 20. The
exhaustive search asks about every size, and takes the most expected bits within the 10% target.
"""

import sys
import time
from functools import cache

import numpy as np
from precoders import decode, score, sound
from threadpoolctl import threadpool_limits

from linkadapt import Allocation
from linkadapt.offline.sites import Site, draw_ues
from linkadapt.server.settings import Settings
from linkadapt.v1 import link_adaptation_pb2 as pb
from serving import new_handlers

PRBS = 51


def request_for(num_prbs, headroom_db, min_prbs=None, **ue):
    own = pb.Ue(mcs_table="qam256", power_headroom={"db": headroom_db, "num_prbs": 1}, **ue)
    return pb.SelectMcsRequest(allocation={"num_prbs": num_prbs}, ues=[own], min_prbs=min_prbs)


def compare_on(handlers, h, headroom_db, rng, judge):
    """What `judge` says of our size, the exhaustive one and all PRBs. Also, for a buffer that fits,
    whether we carry it and with how many PRBs more than the fewest."""
    sound(handlers, [h], rng)
    each = score(handlers, [request_for(prbs, headroom_db) for prbs in range(1, PRBS + 1)])
    met = [one for one in each if one.decision.grants[0].target_met] or each
    best = max(met, key=lambda one: one.expected_bits).decision
    size = int(rng.uniform(0.1, 0.95) * best.grants[0].tbs_bits / 8)
    ours, buffered = (
        one.decision
        for one in score(
            handlers, [request_for(PRBS, headroom_db, 1, buffer_bytes=own) for own in (None, size)]
        )
    )
    fewest = next(one.decision for one in met if one.decision.grants[0].tbs_bits >= 8 * size)

    @cache
    def judged(prbs):
        gain = min(10 ** (headroom_db / 10) / prbs, 1)
        return judge(each[prbs - 1].decision, h[: 12 * prbs] * gain**0.5, Allocation(prbs), rng)

    is_carried = buffered.grants[0].tbs_bits >= 8 * size and buffered.grants[0].target_met
    fitted = is_carried, buffered.num_prbs - fewest.num_prbs
    return judged(ours.num_prbs), judged(best.num_prbs), judged(PRBS), fitted


def show_times(handlers, scenario, rng):
    """In the server, without gRPC. Each request has a 4-port report, and they run in turns."""
    drawn = draw_ues(Site(scenario, 2, 4, True, los=False), 16, 4, PRBS, rng, 12)
    sound(handlers, drawn * 10 ** rng.uniform(-0.3, 0.6, (16, 1, 1, 1)), rng)
    whole = {
        "srs": {"codebook": {"max_rank": 4, "coherence": pb.COHERENCE_FULL}},
        "power_headroom": {"db": 10, "num_prbs": 1},
    }
    for count in (1, 2, 4):
        seconds = {False: [], True: []}
        for turn in range(600):
            for is_whole, own in seconds.items():
                fields = whole if is_whole else {}
                ues = [pb.Ue(ue_id=(turn + ue) % 16, **fields) for ue in range(count)]
                request = pb.SelectMcsRequest(
                    allocation={"num_prbs": PRBS}, ues=ues, min_prbs=1 if is_whole else None
                )
                start = time.perf_counter()
                handlers.SelectMcs(request, bool)
                own.append(time.perf_counter() - start)
        plain, shaped = (np.median(own[100:]) for own in seconds.values())
        print(f"{count} UEs: {1e6 * plain:.0f} µs, and with these choices {shaped / plain:.1f}x")


def main(scenario="umi", ues=40, judge=decode):
    handlers, rng, ues = new_handlers(Settings()), np.random.default_rng(1), int(ues)
    drawn = draw_ues(Site(scenario, 1, 4, False, los=False), ues, 1, PRBS, rng, 12)
    rows = [
        compare_on(handlers, h * 10 ** (snr_db / 20), rng.uniform(3, 13), rng, judge)
        for h, snr_db in zip(drawn, np.linspace(-5, 12, ues), strict=True)
    ]
    (bits, bler), (best, _), (widest, _), (carried, more) = np.mean(rows, 0)
    print(
        f"BLER {bler:.1%}, {bits / best:.1%} of exhaustive, "
        f"{bits / widest - 1:+.1%} over all PRBs; "
        f"{carried:.0%} of buffers carried, on {more:.2f} PRBs more than the fewest"
    )
    show_times(handlers, scenario, rng)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
