"""The outer loop against scripted receivers, as a share of the best fixed MCS's goodput.

    PYTHONPATH=tests python tests/benchmarks/scripted_receivers.py

One UE sends `qam64` on 24 PRBs of a flat channel, at 8 SNRs. The receiver draws each CRC from the
table. Feedback has no SINR, and comes 4 grants later unless the script says otherwise.
"""

import numpy as np

from linkadapt import LinkAdapter
from scripted import SCRIPTS, play

SNRS_DB = (3.1, 4.9, 6.8, 8.6, 10.3, 12.0, 13.7, 15.0)

if __name__ == "__main__":
    adapter = LinkAdapter(detectors=["lmmse"])
    for name, script in SCRIPTS.items():
        runs = [play(adapter, script, snr_db, seed) for seed, snr_db in enumerate(SNRS_DB)]
        shares, blers, predicted = np.transpose([run[:3] for run in runs])
        print(
            f"{name}: {shares.mean():.3f}, at worst {shares.min():.3f}; BLER {blers.mean():.2%}, "
            f"at worst {blers.max():.2%}, predicted {predicted.mean():.2%}",
            flush=True,
        )
