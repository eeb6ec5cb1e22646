"""The outer loop with a receiver that is not the described one, by real decoding.

    python tests/benchmarks/outer_loop.py

4 UEs stand still on UMi, with 16 antennas and 4 PRBs and both detectors, and are sounded anew every
20 slots. The receiver has the Wiener estimator, and 3 dB more noise than the SRS says, or 2 dB
less. Feedback comes 4 to 7 slots after its grant.
"""

import numpy as np
from air import Air
from threadpoolctl import threadpool_limits

from linkadapt import Allocation, ChannelEstimate, Feedback, LinkAdapter, Ue
from linkadapt.offline.link.sounding import measure_srs
from linkadapt.offline.sites import Site, draw_ues

ALLOCATION, UES, AT_ONCE, SRS_PERIOD = Allocation(4), 4, 4, 20


def run(h, gain_db, target, slots, rng):
    """[slots, UEs] of NACKs, and each slot's detector."""
    adapter = LinkAdapter()
    air, actual = Air(ALLOCATION, rng), h * np.float32(10 ** (gain_db / 20))
    ues = [Ue(ue, mcs_table="qam256", target_bler=target) for ue in range(UES)]
    nacks, detectors, feedback = [], [], []
    for slot in range(0, slots, AT_ONCE):
        if slot % SRS_PERIOD == 0:
            channel = ChannelEstimate(measure_srs(h, 1, rng), 1.0, source="srs")
        decisions = [adapter.select_mcs(channel, ALLOCATION, ues) for _ in range(AT_ONCE)]
        adapter.report_feedback(feedback)
        results = air.send(
            [(d.detector, air.new_slot(actual), [g.mcs_index for g in d.grants]) for d in decisions]
        )
        feedback = [
            Feedback(decision.decision_id, ue, "ack" if bits[ue] else "nack")
            for decision, bits in zip(decisions, results, strict=True)
            for ue in range(UES)
        ]
        nacks += [bits == 0 for bits in results]
        detectors += [decision.detector for decision in decisions]
    return np.array(nacks), np.array(detectors)


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    drawn = draw_ues(Site("umi", 2, 8, False, los=False), UES, 1, 4, generator, 12)[..., 0]
    group = np.ascontiguousarray(
        drawn.transpose(1, 2, 0) * 10 ** (np.array([-3, 0, 3, 6]) / 20), "c8"
    )
    with threadpool_limits(1):
        for wanted, count in ((0.1, 2000), (0.01, 8000)):
            for mismatch_db in (-3, 2):
                failed, used = run(group, mismatch_db, wanted, count, generator)
                blers = failed.mean(0)
                print(
                    f"{mismatch_db:+} dB, target {wanted:.0%}, {count} slots: "
                    f"BLER {blers.min():.2%} to {blers.max():.2%}, "
                    f"up to {failed[:100].sum(0).max()} NACKs in the first 100, "
                    f"{np.sum(used[1:] != used[:-1])} changes of detector",
                    flush=True,
                )
