"""The answer to `Inspect`."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from linkadapt.arrays import zeros
from linkadapt.cell.reported import ReportedPusch
from linkadapt.columns import NONE
from linkadapt.configuration import Configuration
from linkadapt.diagnosis.explanation import explain
from linkadapt.diagnosis.findings import Finding, find_faults
from linkadapt.diagnosis.puschs import Puschs, Totals, by_ue, known_quantile
from linkadapt.engine import Engine
from linkadapt.server.recent import RecentPuschs
from linkadapt.server.status import expired
from linkadapt.v1 import link_adaptation_pb2 as pb

_MOST_UES = 10
# So many of a cell's transmissions count, or so many for each UE: a new fault must not drown.
_LATEST = 8192
_LATEST_PER_UE = 500


def inspect_cells(
    request: pb.InspectRequest, engine: Engine, recent: RecentPuschs, wanted: Callable[[], bool]
) -> pb.InspectResponse:
    only_cell_id = request.cell_id if request.HasField("cell_id") else None
    num_ues = engine.cells.ues_by_cell()
    quiet = {
        cell_id: zeros(ReportedPusch, 0) for cell_id in num_ues if only_cell_id in (None, cell_id)
    }
    reply = pb.InspectResponse()
    for cell_id, kept in sorted((quiet | dict(recent.by_cell(only_cell_id))).items()):
        if not wanted():
            raise expired()
        puschs = kept[-max(_LATEST, _LATEST_PER_UE * num_ues.get(cell_id, 0)) :]
        if not request.HasField("ue_id"):
            cell = _worst_ues(puschs)
        elif len(own := kept[kept["ue_id"] == request.ue_id]):
            cell = _one_ue(puschs, request.ue_id, own, engine.configuration)
        else:
            continue
        cell.cell_id = cell_id
        cell.num_ues = num_ues.get(cell_id, 0)
        reply.cells.append(cell)
    return reply


def _worst_ues(puschs: Puschs) -> pb.CellInspection:
    findings = find_faults(puschs).found
    ues = [_of_ue(ue_id, own, findings) for ue_id, own in by_ue(puschs)]
    ues.sort(key=lambda ue: (not ue.faults, ue.bits_per_resource_element))
    return _of_cell(puschs, findings, ues[:_MOST_UES])


def _one_ue(
    puschs: Puschs, ue_id: int, own: Puschs, configuration: Configuration
) -> pb.CellInspection:
    findings = [
        finding
        for finding in find_faults(puschs).found
        if ue_id in finding.ue_ids or not finding.ue_ids
    ]
    ue = _of_ue(ue_id, own, findings)
    ue.explanation.extend(explain(own, configuration))
    return _of_cell(puschs, findings, [ue])


def _of_cell(
    puschs: Puschs, findings: Sequence[Finding], ues: Sequence[pb.UeInspection]
) -> pb.CellInspection:
    messages = [pb.Finding(**finding._asdict()) for finding in findings]
    return pb.CellInspection(**Totals.of(puschs)._asdict(), findings=messages, ues=ues)


def _of_ue(ue_id: int, puschs: Puschs, findings: Sequence[Finding]) -> pb.UeInspection:
    mcs_indices = puschs["mcs_index"][puschs["mcs_index"] != NONE]
    sinr_db = known_quantile(puschs["sinr_db"])
    return pb.UeInspection(
        ue_id=ue_id,
        **Totals.of(puschs)._asdict(),
        median_mcs=int(np.median(mcs_indices)) if len(mcs_indices) else None,
        sinr_db=None if math.isnan(sinr_db) else sinr_db,
        faults=[finding.kind for finding in findings if ue_id in finding.ue_ids],
    )
