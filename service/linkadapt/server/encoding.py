"""Writes decisions into protobuf messages."""

from typing import Any

from linkadapt.decided import Decided, DetectorGrants
from linkadapt.decision.grants import NUM_PUBLIC_FIELDS
from linkadapt.v1 import link_adaptation_pb2 as pb


def write_decision(
    reply: pb.SelectMcsResponse, decided: Decided, model_version: str, with_candidates: bool
) -> None:
    reply.detector, reply.out_of_range = decided.chosen.detector, decided.chosen.out_of_range
    reply.decision_id, reply.model_version = decided.decision_id, model_version
    _write_grants(reply.grants, decided, decided.chosen)
    reply.num_prbs = decided.num_prbs
    for one in decided.candidates if with_candidates else ():
        candidate = reply.candidates.add(
            detector=one.detector,
            spectral_efficiency=one.spectral_efficiency,
            out_of_range=one.out_of_range,
        )
        if one is decided.chosen:
            candidate.grants.extend(reply.grants)
        else:
            _write_grants(candidate.grants, decided, one)


def _write_grants(messages: Any, decided: Decided, own: DetectorGrants) -> None:
    for ue_id, row in zip(decided.ue_ids, own.grants.tolist(), strict=True):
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
            grant.num_layers,
        ) = row[:NUM_PUBLIC_FIELDS]
    for index, tpmi in enumerate(decided.tpmis):
        if tpmi is not None:
            messages[index].tpmi = tpmi
