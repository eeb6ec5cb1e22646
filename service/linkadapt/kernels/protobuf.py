"""Protobuf's wire format, for kernels."""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Bits
from linkadapt.kernels.compiler import helper, inline

VARINT, FIXED_64, WITH_LENGTH, FIXED_32 = 0, 1, 2, 5  # the wire types of proto3
_MAX_VARINT_BYTES = 10


class Field(NamedTuple):
    number: int  # 0 if it is malformed or cut short,
    wire_type: int
    value: int  # of a VARINT, as a signed number
    start: int  # of the bytes of any other
    end: int  # and this is then −1


@helper
def next_field(data: Bits, at: int, end: int) -> Field:
    """The field that starts `at`, in a message that has the bytes before `end`."""
    tag, at = _varint(data, at, end)
    number, wire_type, value, size = tag >> 3, tag & 7, 0, 0
    if at >= 0 and wire_type == VARINT:
        value, at = _varint(data, at, end)
    elif at >= 0 and wire_type == WITH_LENGTH:
        size, at = _varint(data, at, end)
    else:
        size = 8 if wire_type == FIXED_64 else 4 if wire_type == FIXED_32 else -1
    is_sound = at >= 0 and number > 0 and 0 <= size <= end - at
    return Field(number if is_sound else 0, wire_type, value, at, at + size if is_sound else -1)


@inline
def is_integer(field: Field, number: int, most: int) -> bool:
    """Whether it is the field with this number, and holds 0 to `most`."""
    return field.number == number and field.wire_type == VARINT and 0 <= field.value <= most


@inline
def _varint(data: Bits, at: int, end: int) -> tuple[int, int]:
    """Its value, and where the next thing starts, or −1 for that."""
    value = 0
    for count in range(min(_MAX_VARINT_BYTES, end - at)):
        byte = int(np.int64(data[at + count]))
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, at + count + 1
    return 0, -1


@inline
def count_varints(data: Bits, start: int, end: int) -> int:
    count = 0
    for at in range(start, end):
        count += data[at] < 0x80
    return count


@inline
def double_at(data: Bits, start: int) -> float:
    bits = np.uint64(0)
    for byte in range(8):
        bits |= np.uint64(data[start + byte]) << np.uint64(8 * byte)
    return float(np.uint64(bits).view(np.float64))


# A message is written from its end, so that the length of each nested one is known in time. Each
# of these writes before `at`, and returns where what it wrote starts. A field that has its default
# value is left out.


@inline
def put_integer(out: Bits, at: int, number: int, value: int) -> int:
    return put_optional_integer(out, at, number, value) if value else at


@inline
def put_optional_integer(out: Bits, at: int, number: int, value: int) -> int:
    """Even if it is 0."""
    return _put_varint(out, _put_varint(out, at, value), number << 3 | VARINT)


@inline
def put_double(out: Bits, at: int, number: int, value: float) -> int:
    bits = np.float64(value).view(np.uint64)
    if bits == 0:
        return at
    room = out[at - 8 :]
    for byte in range(8):
        room[byte] = bits >> np.uint64(8 * byte) & np.uint64(0xFF)
    return _put_varint(out, at - 8, number << 3 | FIXED_64)


@inline
def put_text(out: Bits, at: int, number: int, text: Bits) -> int:
    room = out[at - len(text) :]
    for byte in range(len(text)):
        room[byte] = text[byte]
    return put_length(out, at - len(text), number, at) if len(text) else at


@inline
def put_length(out: Bits, at: int, number: int, end: int) -> int:
    """Makes a field of the bytes from `at` to `end`."""
    return _put_varint(out, _put_varint(out, at, end - at), number << 3 | WITH_LENGTH)


@inline
def _put_varint(out: Bits, at: int, value: int) -> int:
    """For a value that is not negative."""
    size = 1
    while value >> 7 * size:
        size += 1
    room = out[at - size :]
    for byte in range(size):
        room[byte] = value >> 7 * byte & 0x7F | (0x80 if byte + 1 < size else 0)
    return at - size
