"""The target as a ceiling on a UE's BLER over time. Each CRC of an MCS that we chose earns nearly
the target as credit, and each NACK that a lower MCS would have mended costs 1. A grant that said it
could not meet the target does neither."""

import math

from linkadapt.arrays import Record
from linkadapt.kernels.compiler import inline

_SPENDABLE_SHARE = 0.93  # of the target. The rest is for the grants that cannot meet it.
_FIRST_BLOCKS = 60  # what so many blocks earn is there from the start
MAX_CREDIT = 6.0
MAX_DEBT = 10.0
# One grant may have this many times the target's BLER at full credit, and in full debt.
MAX_ALLOWANCE = 2.0
_LEAST_ALLOWANCE = 1 / 6
PROBE_GAP_GRANTS = 48  # after a probe, unless its feedback comes sooner
_OFFER_CRCS = 8  # after which a probe that a map offered is taken to have been passed over


class Credit(Record):
    nacks: float
    probe_wait: int  # in grants, or after an offer in CRCs
    has_offer: bool  # A map has offered a probe, and its CRC has not been seen.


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
def offer_probe(credit: Credit) -> None:
    """A map's probe may never be granted, so it pays once its CRC comes."""
    credit.has_offer = True
    credit.probe_wait = _OFFER_CRCS


@inline
def note_unknown_crc(credit: Credit, is_bold: bool) -> None:
    """One with no decision id may have been that of a probe."""
    credit.probe_wait = max(credit.probe_wait - 1, 0) if credit.has_offer and not is_bold else 0
    credit.has_offer &= credit.probe_wait > 0


@inline
def settle(credit: Credit, target_bler: float, probe_bler: float, mendable_nacks: float) -> None:
    if probe_bler:
        credit.probe_wait = 0
    _add(credit, _SPENDABLE_SHARE * target_bler + probe_bler - mendable_nacks)


@inline
def _add(credit: Credit, nacks: float) -> None:
    credit.nacks = min(max(credit.nacks + nacks, -MAX_DEBT), MAX_CREDIT)
