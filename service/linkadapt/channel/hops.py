"""A UE's SRS reports of different parts of the band, and which of them serves each PRB.

A UE's hops are kept newest first. One that does not hop has just one.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from linkadapt.channel.srs import ScaledReport
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import MAX_PRBS

# A PRB this near to a sounded one takes its channel. The widest SRS that fits a carrier leaves at
# most 6 PRBs of it out (TS 38.211 table 6.4.1.4.3-1).
MAX_UNSOUNDED_PRBS = 8
# An estimate this much older than those held comes from a slot counter that was restarted.
RESTART_SLOTS = 1024

Hops = tuple[ScaledReport, ...]


class Piece(NamedTuple):
    """The PRBs of an allocation that one report serves."""

    report: ScaledReport
    start_prb: int
    end_prb: int


def with_report(held: Hops, new: ScaledReport) -> Hops | None:
    """The hops once `new` has come, or None if newer ones hide all of it.

    A report of other ports or antennas, or after a restart of the slots, replaces them all.
    """
    if not held or held[0].slot - new.slot > RESTART_SLOTS:
        return (new,)
    is_newest = new.slot >= held[0].slot
    if new.iq.shape[1:] != held[0].iq.shape[1:]:
        return (new,) if is_newest else None
    if len(held) == 1 and is_newest and _covers(new, held[0]):  # the usual case
        return (new,)
    sounded, visible = np.zeros(MAX_PRBS, bool), []
    for report in sorted((new, *held), key=lambda one: -one.slot):
        if not sounded[report.start_prb : report.end_prb].all():
            sounded[report.start_prb : report.end_prb] = True
            visible.append(report)
    return tuple(visible) if any(report is new for report in visible) else None


def pieces_of(hops: Hops, start_prb: int, end_prb: int) -> Sequence[Piece]:
    """Each PRB takes the newest report that covers it, or else the nearest."""
    newest = hops[0]
    slack = MAX_UNSOUNDED_PRBS if len(hops) == 1 else 0
    if newest.start_prb - slack <= start_prb and end_prb <= newest.end_prb + slack:
        return (Piece(newest, start_prb, end_prb),)
    prbs = np.arange(start_prb, end_prb)
    gaps = np.array(
        [np.maximum(one.start_prb - prbs, prbs - one.end_prb + 1) for one in hops]
    ).clip(0)
    if gaps.min(0).max() > MAX_UNSOUNDED_PRBS:
        spans = ", ".join(
            f"{a} to {b - 1}" for a, b in sorted((r.start_prb, r.end_prb) for r in hops)[:4]
        )
        raise InvalidInputError(
            "srs",
            f"the report covers PRBs {spans}{', ...' * (len(hops) > 4)}, and the allocation "
            f"{start_prb} to {end_prb - 1} reaches more than {MAX_UNSOUNDED_PRBS} beyond them",
        )
    pieces: list[Piece] = []
    for index, run in groupby(gaps.argmin(0).tolist()):
        first = pieces[-1].end_prb if pieces else start_prb
        pieces.append(Piece(hops[index], first, first + len(list(run))))
    return pieces


def _covers(report: ScaledReport, other: ScaledReport) -> bool:
    return report.start_prb <= other.start_prb and other.end_prb <= report.end_prb
