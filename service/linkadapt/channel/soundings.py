"""A UE's SRS reports as they are kept: which of them serves each PRB, and their matrices."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, packed_rows
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import MAX_PRBS

# A PRB this near to a sounded one takes its channel. The widest SRS that fits a carrier leaves at
# most 6 PRBs of it out (TS 38.211 table 6.4.1.4.3-1).
MAX_UNSOUNDED_PRBS = 8
# A report may be overtaken by one that is up to this much newer. One that is held with a later slot
# still had a wrong one, or the counter has been restarted.
MAX_OVERTAKING_SLOTS = 160
_LEAST_CORRELATION = 0.02  # less cannot be told from chance
IQ_BYTES = 2  # of each I and each Q
_HOP_BYTES = 1024  # what a report takes beside its matrix. A UE's first is part of the UE.


class Report(NamedTuple):
    """One SRS report, smoothed."""

    slot: int
    start_prb: int
    end_prb: int  # the first after it
    prg_size: int
    num_ports: int
    num_antennas: int
    scale: float  # from `iq` to a channel at unit noise
    power: float  # of the flat channel with the same capacity for one port
    noise: float  # these two as in `LayerQuality`
    selectivity: float
    iq: Ints  # int16, [PRGs, ports, antennas, (I, Q)]


class LongTerm(NamedTuple):
    """What `long_term` has found in a UE's reports so far."""

    covariance: Real  # float32, [antennas × antennas]
    num_reports: int = 0
    correlation: float = 1.0  # squared, of a report with the last one of its PRBs
    period_slots: int = 1  # between those
    num_pairs: int = 0

    @property
    def ageing(self) -> float:
        """The a with which the squared correlation falls as exp(−a × slots²), as J₀² does at
        first."""
        return -math.log(min(max(self.correlation, _LEAST_CORRELATION), 1.0)) / self.period_slots**2


class SrsBand(NamedTuple):
    """A run of PRBs that one report serves, for kernels. A UE's follow one another up the band."""

    start_prb: int
    end_prb: int
    is_hop: bool  # Its UE has other reports.
    first_iq: int  # of its report's matrix, after those of the UE's newer reports
    # The rest are the fields of its `Report`, but for `iq`.
    slot: int
    report_start_prb: int
    report_end_prb: int
    prg_size: int
    num_ports: int
    num_antennas: int
    scale: float
    power: float
    noise: float
    selectivity: float


class Soundings:
    """One UE's reports. It never changes, so it may be read with no lock."""

    __slots__ = (
        "iq_bytes",
        "long_term",
        "num_antennas",
        "num_ports",
        "packed_bands",
        "reports",
        "srs_bands",
    )

    def __init__(self, reports: Sequence[Report]) -> None:
        """`reports` are of one number of ports and antennas, newest first."""
        self.reports = reports
        self.long_term: LongTerm | None = None  # `cell` adds it before any other thread can read
        self.num_ports = reports[0].num_ports
        self.num_antennas = reports[0].num_antennas
        starts = [0]
        for report in reports:
            starts.append(starts[-1] + report.iq.nbytes)
        self.iq_bytes = starts[-1]
        self.srs_bands = [
            SrsBand(
                start_prb, end_prb, len(reports) > 1, starts[rank] // IQ_BYTES, *reports[rank][:-1]
            )
            for start_prb, end_prb, rank in _serving_runs(reports)
        ]
        self.packed_bands = packed_rows(SrsBand, self.srs_bands)

    @property
    def size_bytes(self) -> int:
        covariance_bytes = self.long_term.covariance.nbytes if self.long_term else 0
        return self.iq_bytes + covariance_bytes + _HOP_BYTES * (len(self.reports) - 1)

    def with_report(self, new: Report) -> "Soundings | None":
        """None if newer reports hide all of it.

        A report of other ports or antennas replaces them all.
        """
        held = [old for old in self.reports if old.slot <= new.slot + MAX_OVERTAKING_SLOTS]
        if not held:
            return Soundings([new])
        is_newest = new.slot >= held[0].slot
        covers_all = new.start_prb <= held[0].start_prb and held[0].end_prb <= new.end_prb
        if len(held) == 1 and covers_all and is_newest:
            return Soundings([new])
        if (new.num_ports, new.num_antennas) != (self.num_ports, self.num_antennas):
            return Soundings([new]) if is_newest else None
        visible = []
        sounded_prbs = 0  # a bit for each
        for report in sorted([new, *held], key=lambda report: -report.slot):
            own_prbs = (1 << min(report.end_prb, MAX_PRBS)) - (1 << report.start_prb)
            if own_prbs & ~sounded_prbs:
                visible.append(report)
            elif report is new:
                return None
            sounded_prbs |= own_prbs
        return Soundings(visible)

    def earlier_of(self, new: Report) -> Report | None:
        """One of the same ports and PRGs."""
        for old in self.reports:
            is_alike = (old.start_prb, old.end_prb, old.prg_size) == (
                new.start_prb,
                new.end_prb,
                new.prg_size,
            )
            if is_alike and old.slot < new.slot and len(old.iq) == len(new.iq):
                return old
        return None

    def longest_run(self, start_prb: int, end_prb: int) -> range:
        """Of these PRBs, that its reports serve without a gap."""
        longest = run = range(0)
        for srs_band in self.srs_bands:
            low_prb = max(srs_band.start_prb, start_prb)
            first_prb = run.start if run and run.stop == low_prb else low_prb
            run = range(first_prb, min(srs_band.end_prb, end_prb))
            longest = max(longest, run, key=len)
        return longest

    def newest_slot_on(self, start_prb: int, end_prb: int) -> int:
        """Among the reports that serve these PRBs. It is an error if a PRB has none."""
        newest_slot = 0
        first_unserved = start_prb
        for srs_band in self.srs_bands:
            if srs_band.start_prb <= first_unserved < srs_band.end_prb:
                newest_slot = max(newest_slot, srs_band.slot)
                first_unserved = srs_band.end_prb
                if first_unserved >= end_prb:
                    return newest_slot
        bands = sorted({(report.start_prb, report.end_prb) for report in self.reports})
        spans = ", ".join(f"{a} to {b - 1}" for a, b in bands[:4]) + ", ..." * (len(bands) > 4)
        raise InvalidInputError(
            "srs",
            f"the report covers PRBs {spans}, and the allocation "
            f"{start_prb} to {end_prb - 1} reaches more than {MAX_UNSOUNDED_PRBS} beyond them",
        )


def _serving_runs(reports: Sequence[Report]) -> list[tuple[int, int, int]]:
    """Each run's first PRB, its end, and the place of its report. A PRB takes the newest report
    that covers it, or else the nearest within reach."""
    if len(reports) == 1:
        start_prb = max(reports[0].start_prb - MAX_UNSOUNDED_PRBS, 0)
        return [(start_prb, min(reports[0].end_prb + MAX_UNSOUNDED_PRBS, MAX_PRBS), 0)]
    starts, ends = np.array([(report.start_prb, report.end_prb) for report in reports]).T
    prbs = np.arange(MAX_PRBS)[:, None]
    gaps = np.maximum(np.maximum(starts - prbs, prbs - ends + 1), 0)
    serving = np.where(gaps.min(1) <= MAX_UNSOUNDED_PRBS, gaps.argmin(1), -1)
    runs = []
    start_prb = 0
    for rank, run in groupby(serving.tolist()):
        end_prb = start_prb + len(list(run))
        if rank >= 0:
            runs.append((start_prb, end_prb, rank))
        start_prb = end_prb
    return runs
