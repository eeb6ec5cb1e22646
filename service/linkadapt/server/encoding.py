"""Writes decisions as protobuf bytes.

Setting a decision's 180 fields one by one from Python would take as long as deciding it. Encoded
messages can be joined, so protobuf writes the few other fields and a kernel writes the grants.
"""

import numpy as np

from linkadapt.adapt import grants
from linkadapt.adapt.group import Result
from linkadapt.arrays import Bits, Ints, Real
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.v1 import link_adaptation_pb2 as pb

_VARINT, _FIXED64, _DELIMITED = 0, 1, 2
# The tag of `ue_id`, and then that of each column. Up to field 15, a tag is one byte.
_TAGS = np.array(
    [
        field.number << 3 | (_FIXED64 if field.type == field.TYPE_DOUBLE else _VARINT)
        for field in (
            pb.Grant.DESCRIPTOR.fields_by_name[name] for name in ("ue_id", *grants.FIELDS)
        )
    ],
    np.uint8,
)
_MOST_GRANT_BYTES = 127  # so its length is one byte too


def delimited(number: int, payload: bytes) -> bytes:
    """`payload` as the sub-message in field `number`, which is at most 15."""
    head, size = [number << 3 | _DELIMITED], len(payload)
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    return bytes((*head, size)) + payload


def decision(result: Result, model_version: str, with_candidates: bool) -> bytes:
    """A `SelectMcsResponse`."""
    group, tables, _, out_of_range, chosen, detector, decision_id = result
    ue_ids = np.array(group.ue_ids)
    head = pb.SelectMcsResponse(
        detector=detector,
        decision_id=decision_id,
        model_version=model_version,
        out_of_range=out_of_range[chosen],
    )
    own, _ = _grants(tables[chosen], ue_ids, pb.SelectMcsResponse.GRANTS_FIELD_NUMBER, _TAGS)
    parts = [head.SerializeToString(), own.tobytes()]
    for place, receiver in enumerate(group.plan.receivers if with_candidates else ()):
        own, efficiency = _grants(
            tables[place], ue_ids, pb.DetectorCandidate.GRANTS_FIELD_NUMBER, _TAGS
        )
        candidate = pb.DetectorCandidate(
            detector=receiver.name, spectral_efficiency=efficiency, out_of_range=out_of_range[place]
        )
        payload = candidate.SerializeToString() + own.tobytes()
        parts.append(delimited(pb.SelectMcsResponse.CANDIDATES_FIELD_NUMBER, payload))
    return b"".join(parts)


@inline
def _put_varint(out: Bits, at: int, value: int) -> int:
    while value > 127:
        out[at], at, value = value & 127 | 128, at + 1, value >> 7
    out[at] = value
    return at + 1


@kernel
def _grants(table: Real, ue_ids: Ints, number: int, tags: Bits) -> tuple[Bits, float]:
    """The grants as the repeated field `number`, and their spectral efficiency."""
    out, at, efficiency = np.empty(len(table) * (2 + _MOST_GRANT_BYTES), np.uint8), 0, 0.0
    words = table.view(np.int64)
    for ue in range(len(table)):
        start, out[at], out[at + 2] = at + 2, number << 3 | _DELIMITED, tags[0]
        at = _put_varint(out, at + 3, ue_ids[ue])
        for column in range(len(tags) - 1):
            out[at] = tags[1 + column]
            if tags[1 + column] & 7 == _VARINT:
                at = _put_varint(out, at + 1, int(table[ue, column]))
            else:
                for byte in range(8):
                    out[at + 1 + byte] = words[ue, column] >> 8 * byte & 255
                at += 9
        out[start - 1] = at - start
        efficiency += table[ue, grants.EFFICIENCY]
    return out[:at], efficiency
