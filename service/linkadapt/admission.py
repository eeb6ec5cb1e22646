"""Completes a checked group from its cell: its UEs' reports, earlier rounds and codebooks."""

import numpy as np

from linkadapt.cell.cell import Cell
from linkadapt.channel import srs
from linkadapt.channel.estimate import whitening_for_reports
from linkadapt.channel.precoders import codebook_places
from linkadapt.channel.soundings import Report, Soundings
from linkadapt.columns import MEASURED_SINR, NONE, SRS_REPORTS, ReportRow
from linkadapt.decision.mcs_tables import McsTables
from linkadapt.decision.retransmission import Resend
from linkadapt.errors import InvalidInputError
from linkadapt.nr.codebook import PORTS
from linkadapt.slot.given_channel import set_measured_at
from linkadapt.slot.harq import count_earlier_rounds
from linkadapt.slot.rows import CodebookRequest, GroupRequest, UeRequest


def admit(group: GroupRequest, cell: Cell, mcs_tables: McsTables) -> None:
    """It changes nothing in the cell."""
    if group.source == SRS_REPORTS:
        _find_channel(group, cell)
    for index, ue in enumerate(group.ues):
        try:
            if ue.retransmission is not None:
                _find_earlier_rounds(ue, cell, mcs_tables)
            if ue.srs is not None and ue.srs.codebook is not None:
                _open_codebook(ue, ue.srs.codebook)
                group.has_codebook_choice |= len(ue.codebook_places) > 1
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
    if group.matrices is not None:
        group.size_bytes += group.matrices.nbytes


def scaled_report(report: ReportRow, ue_id: int, cell: Cell) -> Report:
    """A report with no SNR takes its scale from the mean of its UE's measured SINRs."""
    if report.snr_db is not None:
        return srs.at_snr(report, report.snr_db)
    if (measured := cell.measured_sinr(ue_id, 1)) is None:
        cause = "is missing, and the UE has no measured SINR to scale the matrix by"
        raise InvalidInputError("snr_db", cause)
    return srs.at_sinr(report, measured.mean_db)


def _find_channel(group: GroupRequest, cell: Cell) -> None:
    """Its UEs' reports, given or stored, or else a lone UE's measured SINR."""
    stored = cell.ues.soundings
    newest_slot = 0
    for index, ue in enumerate(group.ues):
        may_be_measured = group.num_ues == 1 and group.channel is None
        try:
            if ue.srs is not None and ue.srs.report is not None:
                ue.soundings = _given_soundings(ue.srs.report, ue.ue_id, cell)
            else:
                ue.soundings = stored.get(ue.ue_id)
                needs_sinr = may_be_measured and not _serves(ue.soundings, group)
                if needs_sinr and _take_measured_sinr(group, ue, cell):
                    return
            if ue.soundings is not None:
                newest_slot = max(newest_slot, _fit_soundings(group, ue, ue.soundings))
                continue
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
        cause = f"is missing, and ues[{index}] has no SRS report, neither given nor stored"
        raise InvalidInputError("channel.h", cause + ", and no measured SINR" * may_be_measured)
    group.has_losses = True
    if (noise := group.channel) is not None:
        group.matrices = whitening_for_reports(noise, group.num_antennas, group.requested_prbs)
        group.num_matrices = len(group.matrices)
        group.has_losses = not noise.has_stated_error
    set_measured_at(group, newest_slot, "the slot of an SRS report")


def _serves(soundings: Soundings | None, group: GroupRequest) -> bool:
    """Whether stored reports cover the group's PRBs, and none is stamped with a later slot."""
    if soundings is None:
        return False
    try:
        slot = soundings.newest_slot_on(group.start_prb, group.start_prb + group.requested_prbs)
    except InvalidInputError:
        return False
    return group.slot == NONE or slot <= group.slot


def _given_soundings(report: ReportRow, ue_id: int, cell: Cell) -> Soundings:
    try:
        return Soundings([scaled_report(report, ue_id, cell)])
    except InvalidInputError as error:
        raise error.within("srs.report") from None


def _fit_soundings(group: GroupRequest, ue: UeRequest, soundings: Soundings) -> int:
    """Checks that they suit the UE and its group. Returns the slot of the newest that it needs."""
    ports = soundings.num_ports
    antennas = soundings.num_antennas
    if ue.srs is not None and ue.srs.precoder is not None:
        if (shape := ue.srs.precoder.shape) != (ports, ue.num_layers):
            cause = f"shape {shape} is not the report's ports by num_layers, {ports, ue.num_layers}"
            raise InvalidInputError("srs.precoder", cause)
    elif ue.num_layers > ports:
        cause = f"is {ue.num_layers}, and the report has {ports} ports"
        raise InvalidInputError("num_layers", cause)
    newest_slot = soundings.newest_slot_on(group.start_prb, group.start_prb + group.requested_prbs)
    if group.num_antennas not in (0, antennas):
        cause = f"the report has {antennas} antennas, and that of ues[0] has {group.num_antennas}"
        raise InvalidInputError("srs", cause)
    group.num_antennas = antennas
    group.size_bytes += soundings.iq_bytes
    return newest_slot


def _take_measured_sinr(group: GroupRequest, ue: UeRequest, cell: Cell) -> bool:
    """As a flat channel at the UE's newest measurement. False if it has had none."""
    if (measured := cell.measured_sinr(ue.ue_id, ue.num_layers)) is None:
        return False
    ue.soundings = None
    group.source = MEASURED_SINR
    group.matrices = np.eye(ue.num_layers, dtype=np.complex64)
    group.num_matrices = 1
    group.num_antennas = ue.num_layers
    group.noise_power = 10 ** (-measured.newest_db / 10)
    group.measured_at = measured.newest_slot
    return True


def _find_earlier_rounds(ue: UeRequest, cell: Cell, mcs_tables: McsTables) -> None:
    assert ue.retransmission is not None
    try:
        history = ue.history or cell.harq_history(
            ue.retransmission.decision_id, ue.ue_id, mcs_tables
        )
        if ue.harq is not None:
            count_earlier_rounds(ue, len(history.rounds))
    except InvalidInputError as error:
        raise error.within("retransmission") from None
    if ue.harq is not None and ue.history is not None:
        history = history.shifted(*cell.decoding_gap(ue.ue_id))
    ue.resend = Resend(history, ue.retransmission.rv)


def _open_codebook(ue: UeRequest, codebook: CodebookRequest) -> None:
    """Until a variant has another, the UE has the codebook's first precoder."""
    if ue.soundings is None:
        raise InvalidInputError("srs.codebook", "needs an SRS report, given or stored")
    if ue.num_layers != 1:
        raise InvalidInputError("num_layers", "cannot be set with srs.codebook")
    if (ports := ue.soundings.num_ports) not in PORTS:
        cause = f"is for 1, 2 or 4 ports, and the report has {ports}"
        raise InvalidInputError("srs.codebook", cause)
    max_rank = 1 if ue.transform_precoding else min(codebook.max_rank or ports, ports)
    ue.codebook_places = codebook_places(
        ports, max_rank, codebook.coherence, ue.transform_precoding
    )
    ue.precoder = ue.codebook_places[0]
    ue.tpmi = 0
