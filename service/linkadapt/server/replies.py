"""From decided groups to the messages of a reply."""

from collections import deque
from collections.abc import Sequence
from itertools import repeat
from typing import Any

from linkadapt.columns import NONE
from linkadapt.decided import TPMI, DecidedGroup, GrantValues
from linkadapt.decision.grants import GRANT_FIELDS
from linkadapt.v1 import link_adaptation_pb2 as pb

_WITHOUT_TPMI = GRANT_FIELDS[:TPMI] + GRANT_FIELDS[TPMI + 1 :]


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
        names = GRANT_FIELDS
        if values[TPMI] == NONE:
            names = _WITHOUT_TPMI
            values = values[:TPMI] + values[TPMI + 1 :]
        # As a loop that sets each field, in two thirds of its time.
        deque(map(setattr, repeat(messages.add()), names, values), maxlen=0)
