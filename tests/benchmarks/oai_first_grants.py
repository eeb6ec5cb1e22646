"""First grants against the recorded verdicts of OpenAirInterface's detector and decoder.

    python tests/benchmarks/oai_first_grants.py

The service gets one noisy SRS report of each UE, and no feedback. It exits with 1 unless the preset
fails at most 10% of the blocks, and delivers 0.93 of the best MCS's bits.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from linkadapt import Allocation, LinkAdapter, Receiver, SrsReport, SrsSource, Ue
from linkadapt.nr.mcs import STANDARD_TABLES
from linkadapt.offline.link.sounding import fapi_report

RECORDINGS = Path(__file__).with_name("oai") / "two-layers.npz"
SETUPS = ("2x2_su", "2x2_mu", "4x2_su", "4x2_mu")
ORDERS = np.array([mcs.modulation_order for mcs in STANDARD_TABLES["qam64"]])
SOUNDINGS = 4  # of each channel, each with its own noise
TARGET_BLER = 0.1
LEAST_SHARE = 0.93


class Totals(NamedTuple):
    """Sums over grants. A grant counts by the share of its 16 slots that decoded."""

    grants: float
    failed: float
    bits: float
    best_bits: float  # of each UE's best MCS in hindsight, at the group's best modulation

    def __str__(self):
        bler = self.failed / self.grants
        return f"BLER {bler:5.1%}, {self.bits / self.best_bits:.3f} of the best MCS's bits"


def first_grants(adapter, h, num_ues, rng):
    """`h` is [the SRS's subcarriers, antennas, 2]."""
    ues = []
    for ue_id, ports in enumerate(np.split(h.repeat(2, axis=0), num_ues, axis=2)):
        shape, matrix, snr_db = fapi_report(ports, 1, rng)
        report = SrsReport(0, *shape, matrix, snr_db, iq_representation=1)
        layers = ports.shape[2]
        source = SrsSource(report, precoder=np.eye(layers))
        ues.append(Ue(ue_id, layers, target_bler=TARGET_BLER, srs=source))
    decision = adapter.select_mcs(None, Allocation(24), ues)
    adapter.release_ues(range(num_ues))
    return decision.grants


def measure(adapter, recorded, setup):
    rng = np.random.default_rng(1)
    tbs_bits = recorded[f"{setup}_tbs"]
    rows = []
    for h, decoded in zip(recorded[f"{setup}_h"], recorded[f"{setup}_decoded"], strict=True):
        success = decoded.mean(axis=0)  # [UEs, MCS]
        bits = success * tbs_bits
        best_bits = max(bits[:, order == ORDERS].max(axis=1).sum() for order in set(ORDERS))
        for _ in range(SOUNDINGS):
            grants = first_grants(adapter, h, len(success), rng)
            assert all(grant.tbs_bits == tbs_bits[grant.mcs_index] for grant in grants)
            granted = np.arange(len(grants)), [grant.mcs_index for grant in grants]
            failed = np.sum(1 - success[granted])
            rows.append(Totals(len(grants), failed, bits[granted].sum(), best_bits))
    return Totals(*np.sum(rows, axis=0))


def show(name, adapter, recorded):
    print(name)
    by_setup = {setup: measure(adapter, recorded, setup) for setup in SETUPS}
    by_setup["all"] = Totals(*np.sum(list(by_setup.values()), axis=0))
    for setup, totals in by_setup.items():
        print(f"  {setup:6} {totals}")
    return by_setup["all"]


if __name__ == "__main__":
    recorded = dict(np.load(RECORDINGS))
    for name, settings in {
        "lmmse, with no preset": {},
        "lmmse, with noise_rise_db = 2": {"receiver": Receiver(noise_rise_db=2)},
        "lmmse, with the preset's curves and one modulation": {"preset": "oai"},
    }.items():
        show(name, LinkAdapter(detectors=["lmmse"], **settings), recorded)
    totals = show("The preset", LinkAdapter(preset="oai"), recorded)
    is_within = totals.failed <= TARGET_BLER * totals.grants
    sys.exit(0 if is_within and totals.bits >= LEAST_SHARE * totals.best_bits else 1)
