"""Writes decisions in protobuf's wire format, byte for byte as protobuf would.

Setting each field of each grant from Python would take a fifth of a slot.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Bits, Ints
from linkadapt.decided import Decided, DecidedBatch
from linkadapt.decision.deciding import Deciding
from linkadapt.decision.grants import GrantRecord
from linkadapt.kernels.compiler import helper, inline, one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.kernels.protobuf import (
    put_double,
    put_integer,
    put_length,
    put_optional_integer,
    put_text,
)
from linkadapt.request.asked import Asked
from linkadapt.request.feedback import NO_SLOT
from linkadapt.server.field_numbers import CANDIDATE, DECISION, GRANT, RESULT, SLOT_RESPONSE
from linkadapt.v1 import link_adaptation_pb2 as pb

_CACHED_TEXTS = 64  # lists of detectors
_MOST_GRANT_BYTES = 12 * len(GRANT)  # no field has more than 12, with its tag
_MOST_OTHER_BYTES = 64  # of a message, beside its texts and grants


class _Texts(NamedTuple):
    """In UTF-8."""

    model_version: Bits
    detectors: Bits  # their names, one after another
    starts: Ints  # of each name, and then the end of the last


class _Reply(NamedTuple):
    """What a batch's decisions say beside its `Deciding` and its UEs' ids."""

    texts: _Texts
    first_decision_id: int  # the groups' count up from it, unless it is 0
    with_candidates: bool


class Head(NamedTuple):
    """Fields of a `SlotResponse`."""

    slot: int  # or NO_SLOT
    applied: int
    draining: bool


class DecisionWriter(NamedTuple):
    model_version: str
    with_candidates: bool

    def write(self, decided: Decided, reply: pb.SelectMcsResponse) -> None:
        prepared, own = decided.batch.prepared, self._reply(decided.batch)
        content = _encode_one(prepared.batch, prepared.asked, own, decided.place)
        reply.MergeFromString(content.tobytes())
        for ue, tpmi in enumerate(decided.tpmis):
            if tpmi is not None:
                for grants in (reply.grants, *(one.grants for one in reply.candidates)):
                    grants[ue].tpmi = tpmi

    def whole_reply(self, batch: DecidedBatch, head: Head) -> bytes:
        """A `SlotResponse` with no errors, and a result for each group of the batch."""
        prepared = batch.prepared
        return _encode_all(prepared.batch, prepared.asked, self._reply(batch), head).tobytes()

    def _reply(self, batch: DecidedBatch) -> _Reply:
        texts = _texts(self.model_version, batch.prepared.detectors.names)
        return _Reply(texts, batch.first_id, self.with_candidates)


@lru_cache(_CACHED_TEXTS)
def _texts(model_version: str, detectors: tuple[str, ...]) -> _Texts:
    names = [name.encode() for name in detectors]
    return _Texts(
        np.frombuffer(model_version.encode(), np.uint8),
        np.frombuffer(b"".join(names), np.uint8),
        np.cumsum([0, *map(len, names)]),
    )


@one_type_kernel
def _encode_one(batch: Handle[Deciding], asked: Handle[Asked], reply: _Reply, place: int) -> Bits:
    own, ue_ids = batch.value, asked.value.ue_ids
    out = np.empty(_most_bytes(reply, 1, own.plan.groups[place].num_ues), np.uint8)
    return out[_put_decision(out, len(out), own, ue_ids, reply, place) :]


@one_type_kernel
def _encode_all(batch: Handle[Deciding], asked: Handle[Asked], reply: _Reply, head: Head) -> Bits:
    own, ue_ids = batch.value, asked.value.ue_ids
    size = _MOST_OTHER_BYTES + _most_bytes(reply, len(own.plan.groups), len(own.plan.ues))
    out = np.empty(size, np.uint8)
    at = put_integer(out, size, SLOT_RESPONSE.draining, int(head.draining))
    at = put_integer(out, at, SLOT_RESPONSE.applied, head.applied)
    for place in range(len(own.plan.groups) - 1, -1, -1):
        end, at = at, _put_decision(out, at, own, ue_ids, reply, place)
        at = put_length(out, at, RESULT.decision, end)
        at = put_length(out, at, SLOT_RESPONSE.results, end)
    if head.slot != NO_SLOT:
        at = put_optional_integer(out, at, SLOT_RESPONSE.slot, head.slot)
    return out[at:]


@inline
def _most_bytes(reply: _Reply, num_groups: int, num_ues: int) -> int:
    """The grants come once for the chosen detector, and once for each candidate."""
    texts = reply.texts
    of_group = _MOST_OTHER_BYTES + len(texts.model_version) + len(texts.detectors)
    num_lists = len(texts.starts) if reply.with_candidates else 1
    return num_lists * (num_groups * of_group + num_ues * _MOST_GRANT_BYTES)


@helper
def _put_decision(
    out: Bits, at: int, batch: Deciding, ue_ids: Ints, reply: _Reply, place: int
) -> int:
    """A `SelectMcsResponse`, from its last field to its first."""
    group, choices = batch.plan.groups[place], batch.choices
    chosen, first_id = choices.chosen[place], reply.first_decision_id
    num_prbs = batch.plan.ues[group.first_ue].block_format.num_prbs
    at = put_integer(out, at, DECISION.num_prbs, num_prbs)
    at = put_integer(out, at, DECISION.out_of_range, int(choices.out_of_range[chosen, place]))
    at = put_text(out, at, DECISION.model_version, reply.texts.model_version)
    at = put_integer(out, at, DECISION.decision_id, first_id + place if first_id else 0)
    for detector in batch.detectors.of_group[place, ::-1]:
        if reply.with_candidates and detector >= 0:
            end, at = at, _put_candidate(out, at, batch, ue_ids, reply, place, detector)
            at = put_length(out, at, DECISION.candidates, end)
    for ue in range(group.first_ue + group.num_ues - 1, group.first_ue - 1, -1):
        at = _put_grant(out, at, DECISION.grants, ue_ids[ue], choices.grants[chosen, ue])
    return _put_name(out, at, DECISION.detector, reply.texts, chosen)


@inline
def _put_candidate(
    out: Bits, at: int, batch: Deciding, ue_ids: Ints, reply: _Reply, place: int, detector: int
) -> int:
    group, choices, efficiency = batch.plan.groups[place], batch.choices, 0.0
    for ue in range(group.first_ue, group.first_ue + group.num_ues):
        efficiency += choices.grants[detector, ue].spectral_efficiency
    at = put_integer(out, at, CANDIDATE.out_of_range, int(choices.out_of_range[detector, place]))
    for ue in range(group.first_ue + group.num_ues - 1, group.first_ue - 1, -1):
        at = _put_grant(out, at, CANDIDATE.grants, ue_ids[ue], choices.grants[detector, ue])
    at = put_double(out, at, CANDIDATE.spectral_efficiency, efficiency)
    return _put_name(out, at, CANDIDATE.detector, reply.texts, detector)


@inline
def _put_name(out: Bits, at: int, number: int, texts: _Texts, detector: int) -> int:
    name = texts.detectors[texts.starts[detector] : texts.starts[detector + 1]]
    return put_text(out, at, number, name)


@helper
def _put_grant(out: Bits, end: int, number: int, ue_id: int, grant: GrantRecord) -> int:
    """As an entry of the repeated field with this `number`."""
    at = put_integer(out, end, GRANT.num_layers, grant.num_layers)
    at = put_integer(out, at, GRANT.is_probe, int(grant.is_probe))
    at = put_double(out, at, GRANT.unmendable_bler, grant.unmendable_bler)
    at = put_double(out, at, GRANT.effective_sinr_db, grant.effective_sinr_db)
    at = put_double(out, at, GRANT.receiver_loss_db, grant.receiver_loss_db)
    at = put_double(out, at, GRANT.forecast_std_db, grant.forecast_std_db)
    at = put_double(out, at, GRANT.forecast_db, grant.forecast_db)
    at = put_double(out, at, GRANT.offset_db, grant.offset_db)
    at = put_double(out, at, GRANT.bmdr_std, grant.bmdr_std)
    at = put_double(out, at, GRANT.margin, grant.margin)
    at = put_integer(out, at, GRANT.target_met, int(grant.target_met))
    at = put_double(out, at, GRANT.predicted_bler, grant.predicted_bler)
    at = put_double(out, at, GRANT.bmdr_offset, grant.bmdr_offset)
    at = put_double(out, at, GRANT.required_bmdr, grant.required_bmdr)
    at = put_double(out, at, GRANT.bmdr, grant.bmdr)
    at = put_integer(out, at, GRANT.tbs_bits, grant.tbs_bits)
    at = put_double(out, at, GRANT.code_rate, grant.code_rate)
    at = put_integer(out, at, GRANT.modulation_order, grant.modulation_order)
    at = put_integer(out, at, GRANT.mcs_index, grant.mcs_index)
    at = put_integer(out, at, GRANT.ue_id, ue_id)
    return put_length(out, at, number, end)
