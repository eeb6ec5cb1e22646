"""Logs of a rule with a stepping offset behind scripted receivers, with the truth of every MCS."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from helpers import fading
from stack_logs import tbs_bits

# By MCS: where a tenth of OCUDU's blocks fail on AWGN.
# fmt: off
THRESHOLDS_DB = np.array([
    -4.7, -3.8, -2.9, -1.8, -0.8, 0.2, 1.1, 1.9, 2.8, 3.6, 4.0, 4.7, 5.5, 6.4, 7.4,
    8.5, 9.2, 9.9, 10.3, 11.2, 12.1, 13.1, 14.1, 15.1, 16.1, 17.1, 18.0, 18.9, 19.6,
])
# fmt: on


class Script(NamedTuple):
    num_ues: int
    mean_db: float
    doppler: float  # in cycles from one of a UE's blocks to the next
    bias_db: float  # of the reported SINR,
    scatter_db: float  # and its error
    cap_db: float
    lost_share: float
    target_bler: float
    most_offset_db: float  # of the rule

    @classmethod
    def draw(cls, rng):
        return cls(
            num_ues=int(rng.choice([1, 2, 6])),
            mean_db=rng.uniform(2, 30),
            doppler=10 ** rng.uniform(-2.5, -0.5),
            bias_db=rng.uniform(-2, 4),
            scatter_db=rng.uniform(0.2, 1.5),
            cap_db=rng.uniform(8, 20) if rng.random() < 0.4 else np.inf,
            lost_share=rng.uniform(0.05, 0.3) * (rng.random() < 0.4),
            target_bler=rng.choice([0.01, 0.1]),
            most_offset_db=rng.choice([5, 10, 20]),
        )

    def rows(self, rng, count=2400):
        """First rounds only, one in every fifth slot."""
        turns = count // self.num_ues
        gains = abs(fading(rng.integers(2**31), turns, (self.num_ues, 4), self.doppler)) ** 2
        true_db = self.mean_db + rng.normal(0, 3, self.num_ues) + 10 * np.log10(gains.mean(-1))
        known_db, offsets_db = true_db[0].copy(), np.zeros(self.num_ues)
        rows = []
        for (turn, ue), sinr_db in np.ndenumerate(true_db):
            mcs = max(int(np.sum(known_db[ue] + offsets_db[ue] >= THRESHOLDS_DB)) - 1, 0)
            decoding_db = min(sinr_db, self.cap_db + rng.normal(0, 0.7))
            top_mcs = int(np.sum(decoding_db >= THRESHOLDS_DB)) - 1
            top_mcs = -1 if rng.random() < self.lost_share else top_mcs
            known_db[ue] = sinr_db + rng.normal(self.bias_db, self.scatter_db)
            offsets_db[ue] += 0.2 * (self.target_bler - (mcs > top_mcs))
            offsets_db = offsets_db.clip(-self.most_offset_db, self.most_offset_db)
            row = SimpleNamespace(
                slot=5 * (turn * self.num_ues + ue) + 9,
                k2=4,
                ue=ue,
                harq=0,
                round=0,
                rv=0,
                start_prb=0,
                num_prbs=24,
                num_symbols=14,
                dmrs_res_per_prb=24,
                layers=1,
                mcs=mcs,
                crc=mcs <= top_mcs,
                sinr_db=float(known_db[ue]),
                top_mcs=top_mcs,
            )
            row.tbs_bits = tbs_bits(row)
            rows.append(row)
        return rows
