"""Every field of a request with its range, for the server and for the Python API alike.

What depends on the configuration, such as an MCS table's length, `slot.groups` checks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linkadapt import checks, values
from linkadapt.arrays import Complex
from linkadapt.channel.estimate import (
    MAX_ANTENNAS,
    MAX_LAYERS,
    ChannelEstimate,
    check_estimate_noise,
    complex_array,
)
from linkadapt.channel.precoders import MAX_LAYERS_PER_UE, MAX_PORTS
from linkadapt.checks import MAX_EARLIER_ROUNDS, MAX_NAMES, MAX_ROUNDS, MAX_SINR_DB, MAX_SNR_DB
from linkadapt.columns import NONE, ReportRow
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.nr.codebook import Coherence
from linkadapt.nr.dmrs import MAX_DMRS_SYMBOLS, Dmrs, implied_dmrs
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.nr.rate_matching import MAX_RV
from linkadapt.nr.tbs import MAX_PRBS, SUBCARRIERS_PER_PRB, Allocation
from linkadapt.slot import rows
from linkadapt.slot.filling import Fields, Range, each, instance, number, one_of, whole

_MAX_SYMBOLS = 14
_MAX_RES_PER_PRB = SUBCARRIERS_PER_PRB * _MAX_SYMBOLS
_MAX_BOOST_DB = 20  # four times the standard's highest
# These keep a channel's square within the range of a double, and are far beyond any real UE.
_MAX_POWER_OFFSET_DB = 100
_MAX_PRECODER = 1e3
_MAX_WEIGHT = 1e100

_UINT32 = whole(0, checks.MAX_UINT32)
_UINT64 = whole(0, checks.MAX_UINT64)
_SLOT = whole(0, checks.MAX_SLOT)
_PRBS = whole(1, MAX_PRBS)
_LAYERS = whole(1, MAX_LAYERS_PER_UE)
_RV = whole(0, MAX_RV)
_BLER = number(0, 1, ends=False)
_SINR_DB = number(-MAX_SINR_DB, MAX_SINR_DB)


def _finish_allocation(allocation: rows.AllocationRequest) -> None:
    if allocation.start_prb + allocation.num_prbs > MAX_PRBS:
        checks.whole_number("start_prb", allocation.start_prb, 0, MAX_PRBS - allocation.num_prbs)
    dmrs_res = allocation.dmrs_res_per_prb
    if (dmrs := allocation.dmrs) is None:
        dmrs_res = SUBCARRIERS_PER_PRB if dmrs_res is None else dmrs_res
        allocation.pattern = implied_dmrs(dmrs_res)
    else:
        allocation.pattern = _checked_dmrs(dmrs, allocation.num_symbols)
        taken = allocation.pattern.res_per_prb
        if dmrs_res not in (None, taken):
            cause = f"is {dmrs_res}, and the pattern of dmrs takes {taken}"
            raise InvalidInputError("dmrs_res_per_prb", cause)
        dmrs_res = taken
    all_res = SUBCARRIERS_PER_PRB * allocation.num_symbols
    allocation.data_res_per_prb = all_res - dmrs_res - allocation.overhead_res_per_prb
    if allocation.data_res_per_prb <= 0:
        raise InvalidInputError(
            "",
            "has no data: dmrs_res_per_prb and overhead_res_per_prb take all "
            f"{all_res} resource elements of num_symbols",
        )


def _checked_dmrs(given: rows.DmrsRequest, slot_symbols: int) -> Dmrs:
    dmrs = Dmrs(given.config_type, given.num_symbols, given.cdm_groups_without_data, given.boost_db)
    checks.whole_number("dmrs.num_symbols", dmrs.num_symbols, 1, slot_symbols)
    groups = dmrs.cdm_groups_without_data
    checks.whole_number("dmrs.cdm_groups_without_data", groups, 1, dmrs.num_cdm_groups)
    return dmrs


DMRS = Fields(
    Dmrs,
    rows.DmrsRequest,
    config_type=whole(1, 2),
    num_symbols=whole(1, MAX_DMRS_SYMBOLS),
    cdm_groups_without_data=whole(1, 3),
    boost_db=number(-_MAX_BOOST_DB, _MAX_BOOST_DB),
)
ALLOCATION = Fields(
    Allocation,
    rows.AllocationRequest,
    required=["num_prbs"],
    finish=_finish_allocation,
    num_prbs=_PRBS,
    num_symbols=whole(1, _MAX_SYMBOLS),
    dmrs_res_per_prb=whole(0, _MAX_RES_PER_PRB),
    overhead_res_per_prb=whole(0, _MAX_RES_PER_PRB),
    start_prb=_UINT32,
    dmrs=DMRS.read,
)


def _size(most: int) -> Range:
    def check(value: Any) -> int:
        if not 1 <= (size := _UINT32(value)) <= most:
            raise InvalidInputError("", f"is {size}, outside 1 to {most}")
        return size  # type: ignore[no-any-return]

    return Range(check, (0, most + 1))


def _iq_representation(value: Any) -> int:
    if (kind := _UINT32(value)) > 1:
        raise InvalidInputError("", f"is {kind}, not 0 (int8) or 1 (int16)")
    return kind  # type: ignore[no-any-return]


def _channel_matrix(value: Any) -> bytes:
    if not (matrix := checks.instance("", value, bytes)):
        raise InvalidInputError("", "is empty: a null report")
    return matrix


def _finish_report(report: ReportRow) -> None:
    if (last := report.start_prb + (report.num_prgs - 1) * report.prg_size) >= MAX_PRBS:
        raise InvalidInputError("num_prgs", f"the last PRG starts at PRB {last}, beyond the band")
    ports = report.num_ports
    antennas = report.num_antennas
    prgs = report.num_prgs
    size = len(report.channel_matrix)
    needed = ports * antennas * prgs * 2 << report.iq_representation
    if size != needed:
        fault = "truncated" if size < needed else "too long"
        kind = f"{ports} x {antennas} x {prgs} int{8 << report.iq_representation} pairs"
        raise InvalidInputError(
            "channel_matrix", f"is {fault}: {size} bytes, and {kind} need {needed}"
        )


SRS_REPORT = Fields(
    values.SrsReport,
    ReportRow,
    required=["channel_matrix", "num_ports", "num_antennas", "num_prgs", "prg_size", "slot"],
    finish=_finish_report,
    ue_id=_UINT32,
    slot=_SLOT,
    iq_representation=Range(_iq_representation, (-1, 2)),
    num_ports=_size(MAX_PORTS),
    num_antennas=_size(MAX_ANTENNAS),
    num_prgs=_size(MAX_PRBS),
    prg_size=_size(MAX_PRBS),
    start_prb=_UINT32,
    channel_matrix=_channel_matrix,
    snr_db=number(-MAX_SNR_DB, MAX_SNR_DB),
    estimate_noise=lambda value: check_estimate_noise("", value),
)


def _precoder(given: Any) -> Complex:
    precoder = complex_array("", given)
    with np.errstate(invalid="ignore", over="ignore"):
        if not (abs(precoder) <= _MAX_PRECODER).all():
            raise InvalidInputError("", f"holds NaN or a magnitude above {_MAX_PRECODER:g}")
    return precoder


def _finish_source(source: rows.SrsRequest) -> None:
    if source.codebook is not None and source.precoder is not None:
        raise InvalidInputError("precoder", "cannot be set with codebook")


def _finish_retransmission(retransmission: rows.RetransmissionRequest) -> None:
    if bool(retransmission.decision_id) == bool(retransmission.earlier):
        raise InvalidInputError("", "needs either decision_id or earlier")


def _modulation_orders(given: Sequence[Any]) -> tuple[int, ...]:
    checks.check_count("", len(given), MAX_NAMES)
    for order in given:
        if order not in ALL_ORDERS:
            cause = f"{quoted(order)} is not 2, 4, 6 or 8 bits per symbol, or 1 with pi2_bpsk"
            raise InvalidInputError("", cause)
    return tuple(map(int, given))


def _target_bler(given: Any) -> Any:
    return given if isinstance(given, values.UnsetTarget) else _BLER(given)


def _rv_sequence(given: Sequence[Any]) -> tuple[int, ...]:
    """An empty one is the default, as on the wire."""
    checks.check_count("", len(given), MAX_ROUNDS)
    rvs = tuple(map(_RV, given)) or rows.HarqRequest.rv_sequence
    if rvs[0] != 0:
        raise InvalidInputError("", f"starts with {rvs[0]}, and a first round has RV 0")
    return rvs


def _detector_names(given: Sequence[Any] | str) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else given
    checks.check_count("", len(names), MAX_NAMES)
    return tuple(map(str, names))


def _ues(given: Sequence[Any]) -> list[rows.UeRequest]:
    if not 1 <= len(given) <= MAX_LAYERS:
        raise InvalidInputError("", f"must hold 1 to {MAX_LAYERS} UEs, not {len(given)}")
    return UE.read_each("", given, MAX_LAYERS)


CODEBOOK = Fields(
    values.Codebook, rows.CodebookRequest, max_rank=_LAYERS, coherence=one_of(Coherence)
)
SRS_SOURCE = Fields(
    values.SrsSource,
    rows.SrsRequest,
    finish=_finish_source,
    report=SRS_REPORT.read,
    power_offset_db=number(-_MAX_POWER_OFFSET_DB, _MAX_POWER_OFFSET_DB),
    precoder=_precoder,
    codebook=CODEBOOK.read,
)
POWER_HEADROOM = Fields(
    values.PowerHeadroom,
    rows.HeadroomRequest,
    required=["num_prbs"],
    db=number(-checks.MAX_HEADROOM_DB, checks.MAX_HEADROOM_DB),
    num_prbs=_PRBS,
)
TRANSMISSION = Fields(
    values.Transmission,
    rows.EarlierRound,
    required=["effective_sinr_db"],
    mcs_index=_UINT32,
    effective_sinr_db=_SINR_DB,
    rv=_RV,
    allocation=ALLOCATION.read,
    num_layers=_LAYERS,
    reserved_res=_UINT32,
)
RETRANSMISSION = Fields(
    values.Retransmission,
    rows.RetransmissionRequest,
    finish=_finish_retransmission,
    decision_id=_UINT64,
    rv=_RV,
    earlier=each(TRANSMISSION, MAX_EARLIER_ROUNDS),
)
HARQ = Fields(
    values.Harq,
    rows.HarqRequest,
    max_rounds=whole(1, MAX_ROUNDS),
    resizable=bool,
    rv_sequence=_rv_sequence,
    residual_bler=_BLER,
    round_cost_res=_UINT32,
)
UE = Fields(
    values.Ue,
    rows.UeRequest,
    ue_id=_UINT32,
    num_layers=_LAYERS,
    mcs_table=str,
    modulation_orders=_modulation_orders,
    target_bler=Range(_target_bler, _BLER.inside),
    bmdr_offset=number(-1, 1),
    min_mcs=_UINT32,
    max_mcs=_UINT32,
    fixed_mcs=_UINT32,
    srs=SRS_SOURCE.read,
    transform_precoding=bool,
    pi2_bpsk=bool,
    reserved_res=_UINT32,
    power_headroom=POWER_HEADROOM.read,
    buffer_bytes=_UINT32,
    retransmission=RETRANSMISSION.read,
    harq=HARQ.read,
)
GROUP = Fields(
    values.Group,
    rows.GroupRequest,
    required=["ues", "allocation"],
    cell_id=_UINT64,
    channel=lambda given: given and instance(ChannelEstimate)(given),
    allocation=ALLOCATION.read,
    ues=_ues,
    detectors=_detector_names,
    efficiency_weight=number(0, 1),
    slot=_SLOT,
    search=one_of(values.Search),
    min_prbs=_UINT32,
    max_layers=whole(1, MAX_LAYERS),
)

WEIGHTED_UE = Fields(
    values.WeightedUe,
    rows.WeightedUeRequest,
    required=["ue"],
    ue=UE.read,
    weight=number(0, _MAX_WEIGHT),
)
PLAN = Fields(
    values.SlotDemand,
    rows.PlanRequest,
    required=["allocation"],
    cell_id=_UINT64,
    slot=_SLOT,
    allocation=ALLOCATION.read,
    ues=each(WEIGHTED_UE, checks.MAX_PLANNED_UES),
    detectors=_detector_names,
    max_layers=whole(1, MAX_LAYERS),
    max_grants=_UINT32,
    max_nonlinear_prbs=_UINT32,
)


def _finish_follow(follow: rows.FollowRequest) -> None:
    for index, ue in enumerate(follow.ues):
        of_one_grant = {
            "buffer_bytes": ue.buffer_bytes is not None,
            "reserved_res": ue.reserved_res,
            "retransmission": ue.retransmission,
            "srs.report": ue.srs and ue.srs.report,
        }
        for name, is_set in of_one_grant.items():
            if is_set:
                raise InvalidInputError(f"ues[{index}].{name}", "is for one grant, not for a map")


FOLLOW = Fields(
    values.Follow,
    rows.FollowRequest,
    required=["allocation"],
    finish=_finish_follow,
    ues=each(UE, checks.MAX_FOLLOWED),
    allocation=ALLOCATION.read,
)


def _finish_feedback(entry: rows.FeedbackRequest) -> None:
    if entry.outcome is None and (entry.decision_id or entry.sinr_db is None):
        raise InvalidInputError("outcome", "is not set")
    entry.has_outcome = entry.outcome is not None
    entry.ack = entry.outcome == "ack"
    entry.is_dtx = entry.outcome == "dtx"
    entry.is_resent = entry.harq_round > 0
    if entry.sinr_db is not None:
        entry.has_sinr = True
        entry.measured_sinr_db = entry.sinr_db
    if (used := entry.used_allocation) is not None:
        entry.used_start_prb = used.start_prb
        entry.used_prbs = used.num_prbs
        entry.used_data_res_per_prb = used.data_res_per_prb
    if entry.power_headroom is not None:
        entry.full_power_prbs = entry.power_headroom.full_power_prbs
    if entry.partner_ue_ids:
        if entry.ue_id in entry.partner_ue_ids:
            raise InvalidInputError("partner_ue_ids", f"holds the entry's own UE, {entry.ue_id}")
        entry.num_partners = len(entry.partner_ue_ids)
    has_crc = entry.used_mcs != NONE and not entry.is_resent
    is_told_apart = entry.slot != NONE or entry.decision_id == 0
    entry.stands_alone = is_told_apart and (entry.has_sinr or has_crc) and not entry.is_dtx


def _partner_ue_ids(given: Sequence[Any]) -> tuple[int, ...]:
    checks.check_count("", len(given), MAX_LAYERS - 1)
    ue_ids = tuple(map(_UINT32, given))
    if len(set(ue_ids)) < len(ue_ids):
        raise InvalidInputError("", "holds a UE twice")
    return ue_ids


FEEDBACK = Fields(
    values.Feedback,
    rows.FeedbackRequest,
    finish=_finish_feedback,
    decision_id=_UINT64,
    ue_id=_UINT32,
    outcome=one_of(values.Outcome),
    harq_round=_UINT32,
    used_mcs=_UINT32,
    sinr_db=_SINR_DB,
    slot=_SLOT,
    used_allocation=ALLOCATION.read,
    mcs_table=str,
    num_layers=_LAYERS,
    partner_ue_ids=_partner_ue_ids,
    tbs_bits=_UINT32,
    power_headroom=POWER_HEADROOM.read,
)
