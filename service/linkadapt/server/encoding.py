"""Writes decisions into protobuf messages."""

from collections.abc import Sequence
from typing import Any

from linkadapt.decision.grants import NUM_PUBLIC_FIELDS
from linkadapt.engine import Decided, DetectorGrants
from linkadapt.v1 import link_adaptation_pb2 as pb


def write_decision(
    reply: pb.SelectMcsResponse, decided: Decided, model_version: str, with_candidates: bool
) -> None:
    reply.detector, reply.out_of_range = decided.chosen.detector, decided.chosen.out_of_range
    reply.decision_id, reply.model_version = decided.decision_id, model_version
    _write_grants(reply.grants, decided.ue_ids, decided.chosen)
    for one in decided.candidates if with_candidates else ():
        candidate = reply.candidates.add(
            detector=one.detector,
            spectral_efficiency=one.spectral_efficiency,
            out_of_range=one.out_of_range,
        )
        if one is decided.chosen:
            candidate.grants.extend(reply.grants)
        else:
            _write_grants(candidate.grants, decided.ue_ids, one)


def _write_grants(messages: Any, ue_ids: Sequence[int], own: DetectorGrants) -> None:
    for ue_id, row in zip(ue_ids, own.grants.tolist(), strict=True):
        grant = messages.add()
        grant.ue_id = ue_id
        # In the order of `GrantRecord`. Keyword arguments would take twice as long.
        (
            grant.mcs_index,
            grant.modulation_order,
            grant.code_rate,
            grant.tbs_bits,
            grant.bmdr,
            grant.required_bmdr,
            grant.bmdr_offset,
            grant.predicted_bler,
            grant.target_met,
            grant.margin,
            grant.bmdr_std,
            grant.offset_db,
            grant.forecast_db,
            grant.forecast_std_db,
            grant.receiver_loss_db,
            grant.effective_sinr_db,
            grant.unmendable_bler,
            grant.is_probe,
        ) = row[:NUM_PUBLIC_FIELDS]
