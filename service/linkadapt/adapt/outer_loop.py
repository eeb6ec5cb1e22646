"""The outer loop: one UE's SNR offsets, one for each detector, learnt from its ACKs and NACKs."""

# A NACK costs (1 − target) steps and an ACK earns `target` steps, which settles at the target.
FIRST_STEP_DB, LAST_STEP_DB = 2.0, 0.08
_MAX_ACK_STEP_DB = 0.5  # a faster climb would overshoot while feedback is on its way
MAX_NACKS = 1000  # counted; the step has long settled by then
MIN_OFFSET_DB, MAX_OFFSET_DB = -20.0, 10.0
# Most errors of the model are common to all detectors, so the others follow a part of each step.
_FOLLOWED_SHARE = 0.5
# They also drift towards the one in use, by this share for each NACK that the target allows. So a
# detector that lost once gets another try.
_DRIFT = 0.001


# Of the grant that a feedback is for: its MCS index, offset in dB and target BLER; 1 if no allowed
# MCS was more robust; 1 if none was more efficient; and its predicted BLER.
Sent = tuple[float, float, float, float, float, float]


class OuterLoop:
    """A detector with no feedback of its own takes the offset that last had some."""

    __slots__ = ("latest_db", "nacks", "offsets_db")

    def __init__(self) -> None:
        self.offsets_db: dict[str, float] = {}
        self.nacks, self.latest_db = 0, 0.0

    def copy(self) -> "OuterLoop":
        new = OuterLoop()
        new.offsets_db, new.nacks, new.latest_db = dict(self.offsets_db), self.nacks, self.latest_db
        return new

    def offset_db(self, detector: str) -> float:
        return self.offsets_db.get(detector, self.latest_db)

    def learn(self, detector: str, sent: Sent, ack: bool) -> None:
        _, sent_db, target, lowest, highest, _ = sent
        if highest if ack else lowest:  # no offset could have changed that grant
            return
        offsets, old = self.offsets_db, self.offset_db(detector)
        step = max(FIRST_STEP_DB / (1 + self.nacks), LAST_STEP_DB)
        if ack:
            new = _within_limits(old + min(step, _MAX_ACK_STEP_DB) * target)
        else:
            # Grants still in flight tell again of an error that has been mended since.
            mended = max(sent_db - old, 0.0)
            new = _within_limits(old - max(step - mended, LAST_STEP_DB) * (1 - target))
            self.nacks = min(self.nacks + 1, MAX_NACKS)
        for other, offset in offsets.items():
            if other != detector:
                moved = _FOLLOWED_SHARE * (new - old) + _DRIFT * target * (new - offset)
                offsets[other] = _within_limits(offset + moved)
        offsets[detector] = self.latest_db = new


def _within_limits(offset_db: float) -> float:
    return min(max(offset_db, MIN_OFFSET_DB), MAX_OFFSET_DB)
