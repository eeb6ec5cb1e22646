"""The UEs of a plan: each as a group of its own, admitted to its cell, and then as options."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

from linkadapt.admission import admit
from linkadapt.arrays import Records, from_rows
from linkadapt.cell.cell import Cell
from linkadapt.columns import NONE, SRS_REPORTS
from linkadapt.configuration import Configuration
from linkadapt.decision.retransmission import missing_bits
from linkadapt.errors import InvalidInputError
from linkadapt.model.curves.table import probit
from linkadapt.planner.options import Option
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.groups import check_rows
from linkadapt.slot.rows import GroupRequest, PlanRequest, UeRequest
from linkadapt.variants.ports import PortChannel
from linkadapt.variants.rows import Rows, Variant, rows_of
from linkadapt.variants.shortlist import Codebooks


class Entrants(NamedTuple):
    requested: SlotColumns  # a group for each UE that can be planned
    options: Records[Option]
    rows: Rows  # a group and a UE for each option

    def layers_of_options(self) -> list[int]:
        _, ues = self.rows
        layers: list[int] = ues["num_layers"].tolist()
        return layers


def admitted(
    request: PlanRequest,
    cell: Cell,
    configuration: Configuration,
    refusals: list[InvalidInputError],
) -> list[tuple[GroupRequest, float]]:
    """With their weights. A UE that the cell cannot serve costs only itself."""
    entrants = []
    for index, (group, given) in enumerate(zip(request.alone, request.ues, strict=True)):
        (ue,) = group.ues
        if ue.retransmission is None and (given.weight == 0 or ue.buffer_bits == 0):
            continue
        try:
            _keep_to_sounded_prbs(group, cell, configuration)
            admit(group, cell, configuration.mcs_tables)
            if group.slot != NONE and group.measured_at != NONE:
                cell.keep([ue.ue_id])  # for its history
        except InvalidInputError as error:
            if error.field == "channel.h":
                error = InvalidInputError(
                    "", "has no SRS report of these PRBs and no measured SINR"
                )
            field = error.field.removeprefix("ues[0]").lstrip(".")
            refusals.append(type(error)(field, error.cause).within(f"ues[{index}].ue"))
        else:
            entrants.append((group, given.weight))
    return entrants


def _keep_to_sounded_prbs(group: GroupRequest, cell: Cell, configuration: Configuration) -> None:
    """To the longest run that its stored reports serve. With none, it needs no codebook."""
    (ue,) = group.ues
    if ue.srs is not None and ue.srs.report is not None:
        return
    allocation = group.allocation
    end_prb = allocation.start_prb + allocation.num_prbs
    soundings = cell.ues.soundings.get(ue.ue_id)
    run = soundings.longest_run(allocation.start_prb, end_prb) if soundings else range(0)
    if not run and ue.srs is not None:
        ue.srs.codebook = None
    if 0 < len(run) < allocation.num_prbs:
        group.allocation = copy(allocation)
        group.allocation.start_prb = run.start
        group.allocation.num_prbs = len(run)
        group.num_layers = 0
        check_rows(group, configuration)


def as_options(
    request: PlanRequest,
    entrants: Sequence[tuple[GroupRequest, float]],
    configuration: Configuration,
) -> Entrants:
    """A UE with a codebook has one for each rank, with the precoder that is best for it alone."""
    if needs_common_order(request, configuration):
        for group, _ in entrants:
            _fix_resent_modulation(group.ues[0])
    requested = SlotColumns.of([group for group, _ in entrants])
    missing = requested.histories and missing_bits(requested.histories, configuration.tables.cer)
    sounded = [group.num_antennas for group in requested.requests if group.source == SRS_REPORTS]
    most_weight = max(weight for _, weight in entrants) or 1.0
    options = []
    variants = []
    for group, weight in entrants:
        (ue,) = group.ues
        option = Option()
        option.entrant = group.request
        option.weight = weight / most_weight
        option.start_prb = group.start_prb - request.allocation.start_prb
        option.end_prb = option.start_prb + group.requested_prbs
        option.is_alone = group.source != SRS_REPORTS or group.num_antennas != sounded[0]
        option.order_indices = ue.limits.order_indices
        if ue.buffer_bytes is not None:  # Its higher ones may all carry more than it has.
            option.order_indices &= -option.order_indices
        option.least_efficiency = ue.limits.least_efficiency
        option.most_efficiency = ue.limits.most_efficiency
        option.caution = probit(ue.target_bler if ue.binds_target else _usual_bler(ue))
        if ue.resend is not None and missing is not None:
            option.order_indices = ue.allowed_mcs
            option.missing_bits = missing[ue.harq_history]
            option.first_prbs = ue.resend.history.first_prbs
            if ue.harq is not None and not ue.is_resizable:
                option.fixed_prbs = option.first_prbs
        for precoder in _precoders(requested, group, configuration):
            options.append(option)
            variants.append(Variant(group.request, group.requested_prbs, (precoder,)))
    return Entrants(requested, from_rows(Option, options), rows_of(requested, variants))


def needs_common_order(request: PlanRequest, configuration: Configuration) -> bool:
    return all(configuration.entries[place].common_order for place in request.allowed_detectors)


def _fix_resent_modulation(ue: UeRequest) -> None:
    """To its first round's, or else its lowest, so that the search knows who can share it."""
    if ue.resend is not None:
        first_order = 1 << (ue.resend.history.rounds[0].modulation_order >> 1)
        ue.allowed_mcs &= first_order if ue.allowed_mcs & first_order else -ue.allowed_mcs


def _usual_bler(ue: UeRequest) -> float:
    return min(2 * ue.target_bler, ue.most_bler)


def _precoders(
    requested: SlotColumns, group: GroupRequest, configuration: Configuration
) -> list[int]:
    if not group.has_codebook_choice:
        return [NONE]
    ports = PortChannel.of(requested, group, configuration.receiver)
    return Codebooks(requested, group, ports, configuration).best_of_each_rank()
