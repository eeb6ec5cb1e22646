"""Reads the usual feedback and groups of a `SlotRequest` from its bytes, in one kernel.

That is only a short cut. Whatever is unusual or wrong is left to `reading`, which also words the
errors. The bytes must be protobuf's own, so that no field comes twice.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Ints, Records, dtype_of
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.checks import MAX_SINR_DB, MAX_SLOT
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.protobuf import FIXED_64, VARINT, WITH_LENGTH, Field, double_at, next_field
from linkadapt.nr.tbs import MAX_PRBS
from linkadapt.request.feedback import NO_MCS, NO_SLOT, FeedbackEntry
from linkadapt.server.field_numbers import ALLOCATION, FEEDBACK, GROUP, SLOT_REQUEST, UE
from linkadapt.v1 import link_adaptation_pb2 as pb

MAX_KEY_BYTES = 2048  # a group that is longer than this is not usual
_ACK, _DTX = pb.Feedback.OUTCOME_ACK, pb.Feedback.OUTCOME_DTX
_ENTRY = dtype_of(FeedbackEntry)
_TELLS, _TELLS_NOTHING, _UNUSUAL = 0, 1, 2  # what a feedback entry may turn out to be


class Scanned(NamedTuple):
    feedback: Records[FeedbackEntry] | None  # None if any entry is unusual
    # Of each group. Two with the same key differ only in their first PRB and their UEs' ids.
    keys: list[bytes]  # empty for an unusual group,
    num_ues: Ints  # which counts as having no UEs
    start_prbs: Ints
    ue_ids: Ints  # of one group after another


class _Group(NamedTuple):
    key_bytes: int
    num_ues: int
    start_prb: int


def scan(request: pb.SlotRequest) -> Scanned:
    content = np.frombuffer(request.SerializeToString(), np.uint8)
    cell_id = request.cell_id - (request.cell_id >> 63 << 64)  # signed, as a kernel reads it
    entries, is_usual, key_bytes, (key_starts, num_ues, start_prbs), ue_ids = _scan(
        content, cell_id, len(request.feedback), len(request.groups)
    )
    joined = key_bytes.tobytes()
    keys = [joined[start:end] for start, end in pairwise([*key_starts.tolist(), len(joined)])]
    return Scanned(entries if is_usual else None, keys, num_ues, start_prbs, ue_ids)


@one_type_kernel
def _scan(
    data: Bits, cell_id: int, num_entries: int, num_groups: int
) -> tuple[Records[FeedbackEntry], bool, Bits, Ints, Ints]:
    """The feedback that tells something; whether all of it is usual; the groups' keys; [3, groups]:
    where each key starts, `num_ues` and `start_prbs`; and `ue_ids`."""
    entries: Any = np.zeros(num_entries, _ENTRY)
    keys = np.empty(min(len(data), num_groups * MAX_KEY_BYTES), np.uint8)
    by_group = np.zeros((3, num_groups), np.int64)
    ue_ids = np.empty(num_groups * MAX_LAYERS, np.int64)
    at = num_told = index = end_key = end_ue = 0
    is_usual = True
    while 0 <= at < len(data):
        field = next_field(data, at, len(data))
        if field.wire_type == WITH_LENGTH and field.number == SLOT_REQUEST.feedback:
            found = _read_entry(data, field, entries[num_told])
            num_told, is_usual = num_told + (found == _TELLS), is_usual and found != _UNUSUAL
        elif field.wire_type == WITH_LENGTH and field.number == SLOT_REQUEST.groups:
            group = _read_group(data, field, cell_id, keys[end_key:], ue_ids[end_ue:])
            by_group[0, index], by_group[1, index] = end_key, group.num_ues
            by_group[2, index], index = group.start_prb, index + 1
            end_key, end_ue = end_key + group.key_bytes, end_ue + group.num_ues
        at = field.end  # Protobuf writes unknown fields last, so one that ends this hides nothing.
    return entries[:num_told], is_usual, keys[:end_key], by_group, ue_ids[:end_ue]


@inline
def _read_entry(data: Bits, message: Field, entry: FeedbackEntry) -> int:
    """As `reading.read_feedback`, for an entry with no `used_allocation`."""
    decision_id = ue_id = outcome = harq_round = 0
    used_mcs, slot, sinr_db, has_sinr, at = NO_MCS, NO_SLOT, 0.0, False, message.start
    while at < message.end:
        field = next_field(data, at, message.end)
        number, value, at = field.number if field.wire_type == VARINT else 0, field.value, field.end
        if field.number == FEEDBACK.sinr_db and field.wire_type == FIXED_64:
            sinr_db, has_sinr = double_at(data, field.start), True
        elif number == FEEDBACK.decision_id:
            decision_id = value
        elif number == FEEDBACK.ue_id:
            ue_id = value
        elif number == FEEDBACK.outcome and _ACK <= value <= _DTX:
            outcome = value
        elif number == FEEDBACK.harq_round:
            harq_round = value
        elif number == FEEDBACK.used_mcs:
            used_mcs = value
        elif number == FEEDBACK.slot and 0 <= value <= MAX_SLOT:
            slot = value
        else:
            return _UNUSUAL
    if not abs(sinr_db) <= MAX_SINR_DB or (outcome == 0 and (decision_id or not has_sinr)):
        return _UNUSUAL
    stands_alone = has_sinr and (slot != NO_SLOT or decision_id == 0)
    if outcome == _DTX or (harq_round and not stands_alone):
        return _TELLS_NOTHING
    own: Any = entry
    own.decision_id, own.ue_id, own.ack = 0 if harq_round else decision_id, ue_id, outcome == _ACK
    own.has_sinr, own.sinr_db, own.stands_alone = has_sinr, sinr_db, stands_alone
    own.slot, own.used_mcs = slot, used_mcs
    return _TELLS


@inline
def _read_group(data: Bits, message: Field, cell_id: int, key: Bits, ue_ids: Ints) -> _Group:
    """Fills the starts of `key` and `ue_ids`. All is 0 for an unusual group."""
    at, size, num_ues, start_prb, unusual = message.start, 0, 0, 0, _Group(0, 0, 0)
    if message.end - message.start > MAX_KEY_BYTES:
        return unusual
    while at < message.end:
        field = next_field(data, at, message.end)
        is_nested = field.wire_type == WITH_LENGTH
        if field.end < 0 or field.number in (GROUP.channel, GROUP.slot):
            return unusual
        if field.number == GROUP.cell_id:
            if field.wire_type != VARINT or field.value != cell_id:
                return unusual
        elif is_nested and field.number == GROUP.allocation:
            size = _copy_but(data, field, ALLOCATION.start_prb, key, size)
            start_prb = _integer_in(data, field, ALLOCATION.start_prb)
            if start_prb + _integer_in(data, field, ALLOCATION.num_prbs) > MAX_PRBS:
                return unusual
        elif is_nested and field.number == GROUP.ues:
            ue_id = _integer_in(data, field, UE.ue_id)
            if num_ues == MAX_LAYERS or ue_id in ue_ids[:num_ues]:
                return unusual
            size = _copy_but(data, field, UE.ue_id, key, size)
            ue_ids[num_ues], num_ues = ue_id, num_ues + 1
        else:
            size = _copy(data, at, field.end, key, size)
        if size < 0:
            return unusual
        at = field.end
    return _Group(size, num_ues, start_prb)


@inline
def _integer_in(data: Bits, message: Field, number: int) -> int:
    """The value of a nested message's field."""
    at = message.start
    while 0 <= at < message.end:
        field = next_field(data, at, message.end)
        if field.number == number and field.wire_type == VARINT:
            return field.value
        at = field.end
    return 0


@inline
def _copy_but(data: Bits, message: Field, number: int, key: Bits, size: int) -> int:
    """Adds a nested message to the key, without the integer field of this number. Returns the key's
    new size, or −1 if the message is unusual."""
    at, first = message.start, size + 2
    size = first
    while at < message.end:
        field = next_field(data, at, message.end)
        if field.end < 0:
            return -1
        if field.number != number or field.wire_type != VARINT:
            size = _copy(data, at, field.end, key, size)
        at = field.end
    if size - first >= 0x80:
        return -1
    key[first - 2], key[first - 1] = message.number << 3 | WITH_LENGTH, size - first
    return size


@inline
def _copy(data: Bits, start: int, end: int, key: Bits, size: int) -> int:
    for at in range(start, end):
        key[size + at - start] = data[at]
    return size + end - start
