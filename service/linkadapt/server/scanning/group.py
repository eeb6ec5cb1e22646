"""A group's `SelectMcsRequest`, as its UEs' ids, first PRB and slot, and a key for all the rest."""

from typing import NamedTuple

from linkadapt.arrays import Bits, Ints
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.checks import MAX_SLOT, MAX_UINT32
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.protobuf import VARINT, WITH_LENGTH, Field, is_integer, next_field
from linkadapt.nr.tbs import MAX_PRBS
from linkadapt.request.patterns import MAX_KEY_BYTES
from linkadapt.server.field_numbers import ALLOCATION, GROUP, UE

_MAX_NESTED_BYTES = 0x7F  # of an allocation or a UE in a key, whose length then takes one byte


class ScannedGroup(NamedTuple):
    """All is 0 for a group that cannot be usual."""

    key_bytes: int
    num_ues: int
    start_prb: int
    slot: int  # its own, or else its message's, or NO_SLOT


@helper
def scan_group(
    data: Bits, message: Field, cell_id: int, slot: int, key: Bits, ue_ids: Ints
) -> ScannedGroup:
    """Fills the starts of `key` [MAX_KEY_BYTES] and `ue_ids` [MAX_LAYERS]. `cell_id`, as a signed
    number, and `slot` are those of the `SlotRequest`."""
    at, size, num_ues, start_prb, unusual = message.start, 0, 0, -1, ScannedGroup(0, 0, 0, 0)
    if message.end - message.start > MAX_KEY_BYTES:
        return unusual
    while at < message.end:
        field = next_field(data, at, message.end)
        is_nested = field.wire_type == WITH_LENGTH
        if field.end < 0 or field.number == GROUP.channel:
            return unusual
        if field.number == GROUP.cell_id:
            if field.wire_type != VARINT or field.value not in (0, cell_id):
                return unusual
        elif field.number == GROUP.slot:
            if not is_integer(field, GROUP.slot, MAX_SLOT):
                return unusual
            slot = field.value
        elif is_nested and field.number == GROUP.allocation:
            is_repeated, start_prb = start_prb >= 0, _integer_in(data, field, ALLOCATION.start_prb)
            num_prbs = _integer_in(data, field, ALLOCATION.num_prbs)
            if is_repeated or min(start_prb, num_prbs) < 0 or start_prb + num_prbs > MAX_PRBS:
                return unusual
            size = _copy_but(data, field, ALLOCATION.start_prb, key, size)
        elif is_nested and field.number == GROUP.ues:
            ue_id = _integer_in(data, field, UE.ue_id)
            if ue_id < 0 or num_ues == MAX_LAYERS or ue_id in ue_ids[:num_ues]:
                return unusual
            size = _copy_but(data, field, UE.ue_id, key, size)
            ue_ids[num_ues], num_ues = ue_id, num_ues + 1
        else:
            size = _copy(data, at, field.end, key, size)
        if size < 0:
            return unusual
        at = field.end
    return ScannedGroup(size, num_ues, start_prb, slot) if start_prb >= 0 else unusual


@helper
def _integer_in(data: Bits, message: Field, number: int) -> int:
    """A uint32 field of a nested message. −1 if it is too large, or the message malformed."""
    at, value = message.start, 0
    while 0 <= at < message.end:
        field = next_field(data, at, message.end)
        if field.number == number and field.wire_type == VARINT:
            value = field.value
        at = field.end
    return value if at >= 0 and 0 <= value <= MAX_UINT32 else -1


@helper
def _copy_but(data: Bits, message: Field, number: int, key: Bits, size: int) -> int:
    """Adds a well-formed nested message to the key, without the integer field of this number.
    Returns the key's new size, or −1 if the message is too long."""
    at, first = message.start, size + 2
    size = first
    while at < message.end:
        field = next_field(data, at, message.end)
        if field.number != number or field.wire_type != VARINT:
            size = _copy(data, at, field.end, key, size)
        at = field.end
    key[first - 2], key[first - 1] = message.number << 3 | WITH_LENGTH, size - first
    return size if size - first <= _MAX_NESTED_BYTES else -1


@inline
def _copy(data: Bits, start: int, end: int, key: Bits, size: int) -> int:
    for at in range(start, end):
        key[size + at - start] = data[at]
    return size + end - start
