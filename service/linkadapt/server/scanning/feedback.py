"""A `Feedback` entry."""

from typing import Any

from linkadapt.arrays import Bits
from linkadapt.checks import MAX_SINR_DB, MAX_SLOT, MAX_UINT32
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.protobuf import FIXED_64, VARINT, Field, double_at, is_integer, next_field
from linkadapt.request.feedback import NO_MCS, NO_SLOT, FeedbackEntry
from linkadapt.server.field_numbers import FEEDBACK
from linkadapt.v1 import link_adaptation_pb2 as pb

TELLS, TELLS_NOTHING, UNUSUAL = 0, 1, 2  # what an entry may turn out to be
_ACK, _DTX = pb.Feedback.OUTCOME_ACK, pb.Feedback.OUTCOME_DTX


@inline
def scan_feedback(data: Bits, message: Field, entry: FeedbackEntry) -> int:
    """As `reading.read_feedback`, for one with no `used_allocation`. Fills `entry` if it TELLS."""
    decision_id = ue_id = outcome = harq_round = 0
    used_mcs, slot, sinr_db, has_sinr, at = NO_MCS, NO_SLOT, 0.0, False, message.start
    while at < message.end:
        field = next_field(data, at, message.end)
        if field.number == FEEDBACK.sinr_db and field.wire_type == FIXED_64:
            sinr_db, has_sinr = double_at(data, field.start), True
        elif field.number == FEEDBACK.decision_id and field.wire_type == VARINT:
            decision_id = field.value
        elif is_integer(field, FEEDBACK.ue_id, MAX_UINT32):
            ue_id = field.value
        elif is_integer(field, FEEDBACK.outcome, _DTX):
            outcome = field.value
        elif is_integer(field, FEEDBACK.harq_round, MAX_UINT32):
            harq_round = field.value
        elif is_integer(field, FEEDBACK.used_mcs, MAX_UINT32):
            used_mcs = field.value
        elif is_integer(field, FEEDBACK.slot, MAX_SLOT):
            slot = field.value
        else:
            return UNUSUAL
        at = field.end
    if not abs(sinr_db) <= MAX_SINR_DB or (outcome == 0 and (decision_id or not has_sinr)):
        return UNUSUAL
    stands_alone = has_sinr and (slot != NO_SLOT or decision_id == 0)
    if outcome == _DTX or (harq_round and not stands_alone):
        return TELLS_NOTHING
    own: Any = entry
    own.decision_id, own.ue_id, own.ack = 0 if harq_round else decision_id, ue_id, outcome == _ACK
    own.has_sinr, own.sinr_db, own.stands_alone = has_sinr, sinr_db, stands_alone
    own.slot, own.used_mcs = slot, used_mcs
    return TELLS
