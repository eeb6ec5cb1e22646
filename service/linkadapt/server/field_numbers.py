"""The proto file's field numbers by name, as constants for kernels: `GRANT.mcs_index` is 2."""

from collections import namedtuple
from typing import Any

from linkadapt.v1 import link_adaptation_pb2 as pb


def _numbers_of(message: Any) -> Any:
    fields = message.DESCRIPTOR.fields
    names: Any = [field.name for field in fields]
    return namedtuple(message.__name__, names)(*[field.number for field in fields])


SLOT_REQUEST = _numbers_of(pb.SlotRequest)
FEEDBACK = _numbers_of(pb.Feedback)
REPORT = _numbers_of(pb.SrsReport)
GROUP = _numbers_of(pb.SelectMcsRequest)
ALLOCATION = _numbers_of(pb.Allocation)
UE = _numbers_of(pb.Ue)
SLOT_RESPONSE = _numbers_of(pb.SlotResponse)
RESULT = _numbers_of(pb.GroupResult)
DECISION = _numbers_of(pb.SelectMcsResponse)
CANDIDATE = _numbers_of(pb.DetectorCandidate)
GRANT = _numbers_of(pb.Grant)
