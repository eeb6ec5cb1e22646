"""What Python needs to know of a UE's SRS reports, to check a request and to cut it into samples.

A set of PRBs is an integer with bit p for PRB p.
"""

from functools import lru_cache
from typing import NamedTuple

from linkadapt.arrays import Records
from linkadapt.channel.pieces import MAX_UNSOUNDED_PRBS, Piece, Report
from linkadapt.errors import InvalidInputError

_CACHED_RUNS = 1024  # a cell configures few, and hopping goes round them


class _Run(NamedTuple):
    start_prb: int
    end_prb: int
    report: Report


class Hops:
    """Whoever passes `pieces` to a kernel must hold on to this, which holds their matrices."""

    __slots__ = (
        "_held",
        "_runs",
        "edge_prbs",
        "num_antennas",
        "num_ports",
        "pieces",
        "served_prbs",
    )

    def __init__(self, pieces: Records[Piece]) -> None:
        self._held, self.pieces, self._runs = pieces, pieces.tobytes(), list[_Run]()
        # The edges are the PRBs whose channel is not that of the one below.
        self.served_prbs = self.edge_prbs = 0
        for piece in map(Piece._make, pieces.tolist()):
            start_prb, end_prb, report = piece.start_prb, piece.end_prb, Report._make(piece.report)
            self._runs.append(_Run(start_prb, end_prb, report))
            self.served_prbs |= prbs_between(start_prb, end_prb)
            self.edge_prbs |= _edges(start_prb, end_prb, report.start_prb, report.prg_size)
        self.num_ports, self.num_antennas = report.num_ports, report.num_antennas

    def newest_slot_on(self, start_prb: int, end_prb: int) -> int:
        """Among the reports that serve these PRBs."""
        runs = [run for run in self._runs if run.start_prb < end_prb and start_prb < run.end_prb]
        return max([run.report.slot for run in runs])

    def too_far_from(self, start_prb: int, end_prb: int) -> InvalidInputError:
        bands = sorted({(run.report.start_prb, run.report.end_prb) for run in self._runs})
        spans = ", ".join(f"{a} to {b - 1}" for a, b in bands[:4]) + ", ..." * (len(bands) > 4)
        return InvalidInputError(
            "srs",
            f"the report covers PRBs {spans}, and the allocation "
            f"{start_prb} to {end_prb - 1} reaches more than {MAX_UNSOUNDED_PRBS} beyond them",
        )


def prbs_between(start_prb: int, end_prb: int) -> int:
    return (1 << end_prb) - (1 << start_prb)


@lru_cache(_CACHED_RUNS)
def _edges(start_prb: int, end_prb: int, report_start_prb: int, prg_size: int) -> int:
    """A run's first PRB, and each of its others that starts a PRG."""
    first_prg_edge = start_prb + (report_start_prb - start_prb) % prg_size
    return sum(1 << prb for prb in {start_prb, *range(first_prg_edge, end_prb, prg_size)})
