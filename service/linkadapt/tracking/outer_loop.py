"""The outer loop: one UE's SNR offsets, one for each detector, learnt from its ACKs and NACKs.

A NACK costs (1 − target) steps and an ACK earns `target` steps, which settles at the target.
"""

from linkadapt.arrays import Record, Records
from linkadapt.decision.grants import GrantRecord
from linkadapt.kernels.compiler import inline

# Tuned on UMa. The step shrinks with the NACKs so far, from the first to the last.
_FIRST_STEP_DB = 2.0
_LAST_STEP_DB = 0.08
_MAX_ACK_STEP_DB = 0.5  # a faster climb would overshoot while feedback is on its way
MAX_NACKS = 1000  # counted; the step has long settled by then
MIN_OFFSET_DB, MAX_OFFSET_DB = -20.0, 10.0
# Most errors of the model are common to all detectors, so the others follow a part of each step.
_FOLLOWED_SHARE = 0.5
# They also drift towards the one in use, by this share for each NACK that the target allows. So a
# detector that lost once gets another try.
_DRIFT = 0.001


class OuterLoop(Record):
    nacks: int
    latest_db: float  # the offset of the detector that last had feedback


class DetectorOffset(Record):
    has_feedback: bool
    offset_db: float


@inline
def offset_db(loop: OuterLoop, own: DetectorOffset) -> float:
    return own.offset_db if own.has_feedback else loop.latest_db


@inline
def learn(
    loop: OuterLoop, offsets: Records[DetectorOffset], detector: int, grant: GrantRecord, ack: bool
) -> None:
    """`offsets` is the UE's, [detectors]."""
    if grant.is_most_efficient if ack else grant.is_most_robust:
        return  # no offset could have changed that grant
    old, target = offset_db(loop, offsets[detector]), grant.target_bler
    step = max(_FIRST_STEP_DB / (1 + loop.nacks), _LAST_STEP_DB)
    if ack:
        new = _within_limits(old + min(step, _MAX_ACK_STEP_DB) * target)
    else:
        # Grants still in flight tell again of an error that has been mended since.
        mended = max(grant.offset_db - old, 0.0)
        new = _within_limits(old - max(step - mended, _LAST_STEP_DB) * (1 - target))
        loop.nacks = min(loop.nacks + 1, MAX_NACKS)
    for index in range(len(offsets)):
        other = offsets[index]
        if other.has_feedback:
            moved = _FOLLOWED_SHARE * (new - old) + _DRIFT * target * (new - other.offset_db)
            other.offset_db = _within_limits(other.offset_db + moved)
    offsets[detector].has_feedback = True
    offsets[detector].offset_db = loop.latest_db = new


@inline
def _within_limits(value_db: float) -> float:
    return min(max(value_db, MIN_OFFSET_DB), MAX_OFFSET_DB)
