"""One grant of the live cell, dB by dB: the last of a fast UE in a group of three.

python tests/benchmarks/one_grant.py
"""

import numpy as np
from live_cell import new_engine

from linkadapt.offline.live_cell.air import Drop, draw_air
from linkadapt.offline.live_cell.ours import Ours
from linkadapt.offline.live_cell.receiver import waterfalls
from linkadapt.offline.live_cell.run import run

if __name__ == "__main__":
    air = draw_air(Drop(seed=1, uplink_slots=600))
    *_, sent = (
        one
        for one in run(air, Ours(air, new_engine(), None))
        if len(one.group.ues) == 3 and one.harq_round == 0 and air.speed_kmh[one.grant.ue] > 10
    )
    ue, curves = sent.grant.ue, waterfalls(sent.group.num_prbs)
    grant = sent.group.token.grants[sent.group.ues.index(ue)]
    terms = {
        "estimate": (grant.effective_sinr_db, grant.estimate_std_db),
        "forecast": (grant.forecast_db, grant.forecast_std_db),
        "context": (grant.context_db, grant.context_std_db),
        "outer loop": (grant.offset_db, grant.offset_std_db),
    }
    means_db, stds_db = np.array(list(terms.values())).T
    print(f"UE {ue}: {air.snr_db[ue]:.1f} dB, full power on {air.full_power_prbs[ue]:.1f} PRBs")
    print(f"the receiver's loss, within the estimate: {grant.receiver_loss_db:.2f} dB")
    for name, (mean_db, std_db) in terms.items():
        print(f"{name}: {mean_db:+.2f} dB ± {std_db:.2f}")
    print(f"expected: {means_db.sum():.2f} dB ± {np.linalg.norm(stds_db):.2f}")
    for mcs in (grant.mcs_index, grant.mcs_index + 1):
        print(f"MCS {mcs} fails half of the time at {curves.threshold_db[mcs]:.2f} dB")
    print(f"granted: MCS {grant.mcs_index}, at a BLER of {grant.predicted_bler:.1%}")
    print(f"received: {sent.reported_db:.2f} dB, {'ACK' if sent.ack else 'NACK'}")
