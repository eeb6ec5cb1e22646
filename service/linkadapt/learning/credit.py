"""The target as a ceiling on a UE's BLER over time. Each CRC of an MCS that we chose earns nearly
the target as credit, and each NACK that a lower MCS would have mended costs 1. A grant that said it
could not meet the target does neither."""

import math

from linkadapt.arrays import Record
from linkadapt.kernels.compiler import inline

_SPENDABLE_SHARE = 0.97  # of the target
_FIRST_BLOCKS = 60  # what so many blocks earn is there from the start
MAX_CREDIT = 6.0
MAX_DEBT = 10.0
# One grant may have this many times the target's BLER at full credit, and in full debt.
MAX_ALLOWANCE = 2.0
_LEAST_ALLOWANCE = 1 / 6
PROBE_GAP_GRANTS = 48  # after a probe, unless its feedback comes sooner


class Credit(Record):
    nacks: float
    probe_wait: int  # in grants


@inline
def open_credit(credit: Credit, target_bler: float) -> None:
    credit.nacks = min(_FIRST_BLOCKS * target_bler, MAX_CREDIT)
    credit.probe_wait = 0


@inline
def allowance(credit: Credit) -> float:
    """A small debt is chance, and costs little."""
    if credit.nacks > 0:
        return math.pow(MAX_ALLOWANCE, credit.nacks / MAX_CREDIT)
    return math.pow(_LEAST_ALLOWANCE, (credit.nacks / MAX_DEBT) ** 2)


@inline
def for_probes(credit: Credit) -> float:
    return credit.nacks if credit.probe_wait == 0 else 0.0


@inline
def count_grant(credit: Credit, probe_bler: float) -> None:
    """`probe_bler` is 0 for a grant that is no probe. A probe pays in advance, so that one whose
    feedback never comes is paid for too."""
    credit.probe_wait = PROBE_GAP_GRANTS if probe_bler else max(credit.probe_wait - 1, 0)
    _add(credit, -probe_bler)


@inline
def settle(credit: Credit, target_bler: float, probe_bler: float, mendable_nacks: float) -> None:
    if probe_bler:
        credit.probe_wait = 0
    _add(credit, _SPENDABLE_SHARE * target_bler + probe_bler - mendable_nacks)


@inline
def _add(credit: Credit, nacks: float) -> None:
    credit.nacks = min(max(credit.nacks + nacks, -MAX_DEBT), MAX_CREDIT)
