"""A UE's SRS reports of different parts of the band, and which of them serves each PRB.

That is worked out once, when a report comes. A set of PRBs is an integer with bit p for PRB p.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Records, packer
from linkadapt.channel.srs import ScaledReport
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.addresses import address_of
from linkadapt.kernels.compiler import inline
from linkadapt.nr.tbs import MAX_PRBS

# A PRB this near to a sounded one takes its channel. The widest SRS that fits a carrier leaves at
# most 6 PRBs of it out (TS 38.211 table 6.4.1.4.3-1).
MAX_UNSOUNDED_PRBS = 8
# An estimate this much older than those held comes from a slot counter that was restarted.
RESTART_SLOTS = 1024
_CACHED_LAYOUTS = 256  # a cell configures few, and hopping goes round them


class Piece(NamedTuple):
    """A run of PRBs that one report serves, for kernels. A UE's follow one another up the band."""

    start_prb: int
    end_prb: int
    is_last: bool  # of its UE
    is_hop: bool  # its UE has other reports
    # The rest are the report's.
    slot: int
    report_start_prb: int
    report_end_prb: int
    prg_size: int
    num_ports: int
    num_antennas: int
    iq_address: int
    scale: float
    power: float
    noise: float
    selectivity: float


class _Run(NamedTuple):
    report: int  # its place among the UE's
    start_prb: int
    end_prb: int


class _Band(NamedTuple):
    start_prb: int
    end_prb: int
    prg_size: int


class _Layout(NamedTuple):
    runs: Sequence[_Run]
    served_prbs: int
    edge_prbs: int


class Hops:
    """It never changes. Whoever passes `pieces` to a kernel must hold on to it, since they point
    into `reports`."""

    __slots__ = (
        "_runs",
        "edge_prbs",
        "num_antennas",
        "num_bytes",
        "num_ports",
        "pieces",
        "reports",
        "served_prbs",
    )

    def __init__(self, *reports: ScaledReport) -> None:
        self.reports = reports  # newest first. A UE that does not hop has just one.
        bands, self.num_bytes = [], 0  # of the matrices
        for report in reports:
            bands.append((report.start_prb, report.end_prb, report.prg_size))
            self.num_bytes += report.iq.nbytes
        # The edges are the PRBs whose channel is not that of the one below.
        self._runs, self.served_prbs, self.edge_prbs = _layout(*bands)
        _, self.num_ports, self.num_antennas, _ = reports[0].iq.shape
        self.pieces = b""  # each `Piece`
        for place, start_prb, end_prb in self._runs:
            report = reports[place]
            self.pieces += _pack_piece(
                start_prb,
                end_prb,
                end_prb == self._runs[-1].end_prb,
                len(reports) > 1,
                report.slot,
                *bands[place],
                self.num_ports,
                self.num_antennas,
                address_of(report.iq),
                report.scale,
                report.power,
                report.noise,
                report.selectivity,
            )

    def newest_slot_on(self, start_prb: int, end_prb: int) -> int:
        """Among the reports that serve these PRBs."""
        if len(self.reports) == 1:
            return self.reports[0].slot
        runs = [run for run in self._runs if run.start_prb < end_prb and start_prb < run.end_prb]
        return max(self.reports[run.report].slot for run in runs)

    def too_far_from(self, start_prb: int, end_prb: int) -> InvalidInputError:
        bands = sorted((one.start_prb, one.end_prb) for one in self.reports)
        spans = ", ".join(f"{a} to {b - 1}" for a, b in bands[:4]) + ", ..." * (len(bands) > 4)
        return InvalidInputError(
            "srs",
            f"the report covers PRBs {spans}, and the allocation "
            f"{start_prb} to {end_prb - 1} reaches more than {MAX_UNSOUNDED_PRBS} beyond them",
        )


_pack_piece = packer(Piece)


@inline
def count_of_first_ue(pieces: Records[Piece]) -> int:
    count = 1
    while not pieces[count - 1].is_last:
        count += 1
    return count


def prbs_between(start_prb: int, end_prb: int) -> int:
    return (1 << end_prb) - (1 << start_prb)


def with_report(held: Hops | None, new: ScaledReport) -> Hops | None:
    """The hops once `new` has come, or None if newer ones hide all of it.

    A report of other ports or antennas, or after a restart of the slots, replaces them all.
    """
    if held is None or held.reports[0].slot - new.slot > RESTART_SLOTS:
        return Hops(new)
    if new.iq.shape[1:3] != (held.num_ports, held.num_antennas):
        return Hops(new) if new.slot >= held.reports[0].slot else None
    last = held.reports[0]
    covers_it = new.start_prb <= last.start_prb and last.end_prb <= new.end_prb
    if covers_it and new.slot >= last.slot and len(held.reports) == 1:  # the usual case
        return Hops(new)
    sounded_prbs, visible, is_seen = 0, [], False
    for report in sorted((new, *held.reports), key=lambda one: -one.slot):
        own_prbs = prbs_between(report.start_prb, min(report.end_prb, MAX_PRBS))
        if own_prbs & ~sounded_prbs:
            sounded_prbs, is_seen = sounded_prbs | own_prbs, is_seen or report is new
            visible.append(report)
    return Hops(*visible) if is_seen else None


@lru_cache(_CACHED_LAYOUTS)
def _layout(*fields: tuple[int, int, int]) -> _Layout:
    """For reports with these `_Band`s. Each PRB takes the first that covers it, or the nearest."""
    bands, prbs = list(map(_Band._make, fields)), np.arange(MAX_PRBS)
    gaps = np.array([np.maximum(one.start_prb - prbs, prbs - one.end_prb + 1) for one in bands])
    nearest = np.where(gaps.min(0) > MAX_UNSOUNDED_PRBS, -1, gaps.clip(0).argmin(0))
    runs, served_prbs, edge_prbs, end_prb = [], 0, 0, 0
    for report, run in groupby(nearest.tolist()):
        start_prb, end_prb = end_prb, end_prb + len(list(run))
        if report >= 0:
            band = bands[report]
            runs.append(_Run(report, start_prb, end_prb))
            served_prbs |= prbs_between(start_prb, end_prb)
            first_edge = start_prb + (band.start_prb - start_prb) % band.prg_size
            for prb in (start_prb, *range(first_edge, end_prb, band.prg_size)):
                edge_prbs |= 1 << prb
    return _Layout(runs, served_prbs, edge_prbs)
