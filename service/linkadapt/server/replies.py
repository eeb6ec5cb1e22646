"""From decided groups and maps to the messages of a reply."""

from collections import deque
from collections.abc import Sequence
from dataclasses import asdict
from functools import lru_cache
from itertools import repeat
from typing import Any

from linkadapt.columns import NONE
from linkadapt.decided import TPMI, DecidedGroup, GrantValues
from linkadapt.decision.grants import GRANT_FIELDS
from linkadapt.maps.making import McsMap
from linkadapt.maps.steps import McsSteps
from linkadapt.slot.harq import most_resent_bler
from linkadapt.v1 import link_adaptation_pb2 as pb

_WITHOUT_TPMI = GRANT_FIELDS[:TPMI] + GRANT_FIELDS[TPMI + 1 :]
_CACHED_STEPS = 256  # A cell's UEs have few kinds.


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


def write_map(made: McsMap, period_slots: int, message: pb.McsMap) -> None:
    message.ue_id = made.ue_id
    message.slot = made.slot
    message.expiry_slot = made.expiry_slot
    message.num_prbs = made.num_prbs
    message.data_res_per_prb = made.data_res_per_prb
    message.transform_precoding = made.transform_precoding
    message.unmendable_bler = made.unmendable_bler
    for entry in made.entries:
        message.entries.add(**entry._asdict())
    message.steps.CopyFrom(_as_message(made.steps))
    if made.harq is not None:
        message.max_rounds = made.harq.max_rounds
        message.resizable = made.harq.resizable
        message.round_cost_res = made.harq.round_cost_res
        message.most_resent_bler = most_resent_bler(made.harq)
    course = made.course
    message.level_slot = course.level_slot
    message.takes_sinr = course.takes_sinr
    message.ages_slots.extend(course.ages_slots.tolist())
    message.forecast_db.extend(course.forecast_db.tolist())
    message.forecast_std_db.extend(course.forecast_std_db.tolist())
    message.place_db.extend(course.place_db[:period_slots].tolist())
    message.place_sinr_db.extend(course.place_sinr_db[:period_slots].tolist())


@lru_cache(_CACHED_STEPS)
def _as_message(steps: McsSteps) -> pb.McsSteps:
    return pb.McsSteps(**asdict(steps))
