"""From decided groups to the messages of a reply."""

from collections import deque
from collections.abc import Sequence
from itertools import repeat
from typing import Any

from linkadapt.columns import NONE
from linkadapt.decided import DecidedGroup, GrantValues
from linkadapt.decision.grants import GRANT_FIELDS
from linkadapt.v1 import link_adaptation_pb2 as pb

_TPMI = GRANT_FIELDS.index("tpmi")  # the last, and the only one that may be unset


def write_decision(decided: DecidedGroup, model_version: str, reply: pb.SelectMcsResponse) -> None:
    reply.detector = decided.detector
    reply.decision_id = decided.decision_id
    reply.model_version = model_version
    reply.out_of_range = decided.detector in decided.out_of_range_for
    reply.num_prbs = decided.num_prbs
    for candidate in decided.candidates:
        message = reply.candidates.add(
            detector=candidate.detector,
            spectral_efficiency=candidate.spectral_efficiency,
            out_of_range=candidate.out_of_range,
        )
        _add_grants(candidate.grants, message.grants)
        if candidate.detector == decided.detector:
            reply.grants.extend(message.grants)
    if not decided.candidates:
        _add_grants(decided.grants, reply.grants)


def _add_grants(grants: Sequence[GrantValues], messages: Any) -> None:
    for values in grants:
        names = GRANT_FIELDS[:_TPMI] if values[_TPMI] == NONE else GRANT_FIELDS
        # As a loop that sets each field, in two thirds of its time.
        deque(map(setattr, repeat(messages.add()), names, values), maxlen=0)
