"""The 10% points of second and third transmissions: by decoding, less the predicted ones.

    PYTHONPATH=tests python tests/benchmarks/retransmissions.py

One UE sends `qam256` on 12 PRBs to 4 antennas, on UMi, behind the Wiener estimator. Its later
rounds have the same PRBs, or the first half of them. The channel stays as it is.

The prediction has the model of that receiver, and the exact channel: on every second subcarrier, or
as each PRB's mean. It then also allows for what those means hide.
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


def errors_db(adapter, h, mcs_index, rvs, later_prbs, rng):
    """From subcarriers, and from PRBs."""
    rounds = [(Allocation(later_prbs if index else PRBS), rv) for index, rv in enumerate(rvs)]

    def at(snr_db, allocation):
        return (h[: 12 * allocation.num_prbs] * 10 ** (snr_db / 20)).astype("c8")

    def predicted_point_db(as_known):
        def predicted(snr_db):
            def channel_for(allocation):
                known = as_known(at(snr_db, allocation))
                return ChannelEstimate(known, 1.0, source="srs", estimate_noise=0.0)

            return predicted_bler(adapter, channel_for, mcs_index, rounds)

        # Where the earlier rounds seldom fail, the conditional BLER tells little: come from below.
        above_db = next(snr_db for snr_db in np.arange(-20.0, 40) if predicted(snr_db) < 0.1)
        return ten_percent_point_db(predicted, above_db - 1, above_db, 7)

    def decoded(snr_db):
        def receiver_for(allocation):
            return PuschReceiver(at(snr_db, allocation), allocation.dmrs_pattern, wiener)

        return decoded_bler(receiver_for, mcs_index, rounds, BLOCKS, rng)

    fine_db = predicted_point_db(lambda own: own[::2])
    coarse_db = predicted_point_db(lambda own: own.reshape(-1, 12, *h.shape[1:]).mean(1))
    point_db = ten_percent_point_db(decoded, fine_db - 1.6, fine_db + 1.6, 6)
    return point_db - fine_db, point_db - coarse_db


if __name__ == "__main__":
    generator, shipped = np.random.default_rng(1), LinkAdapter()
    drawn = draw_ues(Site("umi", 1, 4, False, los=False), len(MCS_INDICES), 1, PRBS, generator, 12)
    with threadpool_limits(1):
        for name, case in CASES.items():
            links = zip(drawn, MCS_INDICES, strict=True)
            found_db = np.transpose([errors_db(shipped, *link, *case, generator) for link in links])
            each = [
                f"{own.mean():+.2f} dB ({own.min():+.2f} to {own.max():+.2f})" for own in found_db
            ]
            print(f"{name}: from subcarriers {each[0]}, from PRBs {each[1]}", flush=True)
