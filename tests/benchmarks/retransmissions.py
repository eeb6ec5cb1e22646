"""The 10% points of second and third transmissions: by decoding, less the predicted ones.

    PYTHONPATH=tests python tests/benchmarks/retransmissions.py

One UE sends `qam256` on 12 PRBs to 4 antennas, on UMi, behind the Wiener estimator. Its later
rounds have the same PRBs, or the first half of them. The channel stays as it is. The prediction has
the model of that receiver, and each PRB's exact mean channel.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from linkadapt import Allocation, ChannelEstimate, LinkAdapter
from linkadapt.offline.link.estimators import wiener
from linkadapt.offline.link.receivers import PuschReceiver
from linkadapt.offline.sites import Site, draw_ues
from resending import decoded_bler, predicted_bler, ten_percent_point_db

PRBS, BLOCKS, MCS_INDICES = 12, 64, (3, 6, 9, 12, 15, 18, 21, 25)
CASES = {
    "first": ((0,), PRBS),
    **{
        f"RV {', '.join(map(str, rvs))}, {name}": (rvs, prbs)
        for rvs in ((0, 0), (0, 2), (0, 3), (0, 2, 3))
        for name, prbs in (("same", PRBS), ("halved", PRBS // 2))
    },
}


def error_db(adapter, h, mcs_index, rvs, later_prbs, rng):
    rounds = [(Allocation(later_prbs if index else PRBS), rv) for index, rv in enumerate(rvs)]

    def at(snr_db, allocation):
        return (h[: 12 * allocation.num_prbs] * 10 ** (snr_db / 20)).astype("c8")

    def predicted(snr_db):
        def channel_for(allocation):
            means = at(snr_db, allocation).reshape(-1, 12, *h.shape[1:]).mean(1)
            return ChannelEstimate(means, 1.0, source="srs", estimate_noise=0.0)

        return predicted_bler(adapter, channel_for, mcs_index, rounds)

    def decoded(snr_db):
        def receiver_for(allocation):
            return PuschReceiver(at(snr_db, allocation), allocation.dmrs_pattern, wiener)

        return decoded_bler(receiver_for, mcs_index, rounds, BLOCKS, rng)

    # Where the earlier rounds seldom fail, the conditional BLER tells nothing: start below that.
    point_db = next(snr_db for snr_db in np.arange(-20.0, 40) if predicted(snr_db) < 0.1)
    point_db = ten_percent_point_db(predicted, point_db - 1, point_db, 7)
    return ten_percent_point_db(decoded, point_db - 1.6, point_db + 1.6, 6) - point_db


if __name__ == "__main__":
    generator, shipped = np.random.default_rng(1), LinkAdapter()
    drawn = draw_ues(Site("umi", 1, 4, False, los=False), len(MCS_INDICES), 1, PRBS, generator, 12)
    with threadpool_limits(1):
        for name, case in CASES.items():
            errors_db = np.array(
                [
                    error_db(shipped, *pair, *case, generator)
                    for pair in zip(drawn, MCS_INDICES, strict=True)
                ]
            )
            print(
                f"{name}: mean {errors_db.mean():+.2f} dB, "
                f"from {errors_db.min():+.2f} to {errors_db.max():+.2f}",
                flush=True,
            )
