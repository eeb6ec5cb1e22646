"""An `SrsReport`."""

import math

import numpy as np

from linkadapt.arrays import Bits, Records, dtype_of
from linkadapt.channel.estimate import MAX_ESTIMATE_NOISE
from linkadapt.channel.pieces import Piece
from linkadapt.channel.srs import MAX_SNR_DB, Layout, is_sound, scale_report
from linkadapt.checks import MAX_SLOT, MAX_UINT32
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.protobuf import (
    FIXED_64,
    WITH_LENGTH,
    Field,
    double_at,
    is_integer,
    next_field,
)
from linkadapt.server.field_numbers import REPORT

_PIECE = dtype_of(Piece)
_INTEGERS = (
    REPORT.ue_id,
    REPORT.iq_representation,
    REPORT.num_ports,
    REPORT.num_antennas,
    REPORT.num_prgs,
    REPORT.prg_size,
    REPORT.start_prb,
)
_NUM_NUMBERS = max(_INTEGERS) + 1


@one_type_kernel
def scan_report(data: Bits, message: Field) -> tuple[int, Records[Piece]]:
    """As `reading.read_report`, with the UE's id. It has no piece if it is wrong or has no SNR."""
    integers, unusual = np.zeros(_NUM_NUMBERS, np.int64), (0, np.empty(0, _PIECE))
    at, matrix, slot, snr_db, noise, has_noise = message.start, data[:0], -1, math.nan, 0.0, False
    while at < message.end:
        field = next_field(data, at, message.end)
        if field.number in _INTEGERS and is_integer(field, field.number, MAX_UINT32):
            integers[field.number] = field.value
        elif is_integer(field, REPORT.slot, MAX_SLOT):
            slot = field.value
        elif field.number == REPORT.channel_matrix and field.wire_type == WITH_LENGTH:
            matrix = data[field.start : field.end]
        elif field.number == REPORT.snr_db and field.wire_type == FIXED_64:
            snr_db = double_at(data, field.start)
        elif field.number == REPORT.estimate_noise and field.wire_type == FIXED_64:
            noise, has_noise = double_at(data, field.start), True
        else:
            return unusual  # type: ignore[return-value]
        at = field.end
    layout = Layout(
        representation=integers[REPORT.iq_representation],
        num_ports=integers[REPORT.num_ports],
        num_antennas=integers[REPORT.num_antennas],
        num_prgs=integers[REPORT.num_prgs],
        prg_size=integers[REPORT.prg_size],
        start_prb=integers[REPORT.start_prb],
    )
    is_in_range = abs(snr_db) <= MAX_SNR_DB and 0 <= noise <= MAX_ESTIMATE_NOISE
    if slot < 0 or not is_in_range or not is_sound(layout, len(matrix)):
        return unusual  # type: ignore[return-value]
    return integers[REPORT.ue_id], scale_report(slot, layout, matrix, snr_db, noise, has_noise)
