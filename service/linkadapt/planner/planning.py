"""One plan, from top to bottom: a cheap search shortlists a few, their groups are decided as any
are, and the best by those decisions is granted."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Ints1D, Records, dtype_of, from_rows
from linkadapt.cell.cell import Cell, DecidedBatch
from linkadapt.checks import MAX_PLANNED_UES
from linkadapt.columns import NONE, GroupRow, UeRow
from linkadapt.configuration import Configuration
from linkadapt.decided import DecidedGroup, decided_groups
from linkadapt.errors import InvalidInputError
from linkadapt.kernels.compiler import kernel
from linkadapt.planner.drafts import Draft
from linkadapt.planner.entrants import Entrants, admitted, as_options, needs_common_order
from linkadapt.planner.options import sample_channels
from linkadapt.planner.search import search_plans
from linkadapt.planner.worth import Limits, Problem
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.plans import detectors_for
from linkadapt.slot.rows import PlanRequest
from linkadapt.variants.rows import Rows

# The search's moves for each option, where a group may have a layer for each antenna. With fewer
# layers, it matters less who shares PRBs with whom.
_MOVES_PER_OPTION = 80
_FEWEST_MOVES_PER_OPTION = 20
_TEMPERATURE = 0.015  # of the annealing, as in `search_plans`
# Plans beyond the first are decided while all their groups have up to so many layers × PRBs, where
# each group counts as at least this wide.
_MOST_WORK = 220
_LEAST_WORK_PRBS = 4
_MISSED_SHARE = 0.5  # of its bits, which a grant is worth if it misses its target
_PART_FIELDS = ("start_prb", "num_prbs", "is_nonlinear", "members", "num_members")
_GROUP = dtype_of(GroupRow)
_UE = dtype_of(UeRow)
Decide = Callable[[SlotColumns, Rows], DecidedBatch]


class PlannedSlot(NamedTuple):
    groups: Sequence[tuple[int, DecidedGroup]]  # each with its first PRB, up the band
    refusals: Sequence[InvalidInputError]  # of the UEs that could not be considered


class _Group(NamedTuple):
    start_prb: int  # counted from the allocation's first
    num_prbs: int
    is_nonlinear: bool
    options: tuple[int, ...]


def plan_slot(
    request: PlanRequest, cell: Cell, configuration: Configuration, decide: Decide
) -> PlannedSlot:
    refusals = list[InvalidInputError]()
    if not (groups := admitted(request, cell, configuration, refusals)):
        return PlannedSlot([], refusals)
    entrants = as_options(request, groups, configuration)
    problem = _problem(request, entrants, cell, configuration)
    drafts = search_plans(problem, _num_moves(problem), _TEMPERATURE)
    plans, shortlist = _shortlist(drafts, entrants)
    if not shortlist:
        return PlannedSlot([], refusals)
    batch = _decide(request, entrants, shortlist, configuration, decide)
    worths = _worths(batch, entrants, shortlist, problem.limits[0].resent_worth)
    chosen = batch.choices.chosen.tolist()
    best = max(plans, key=lambda plan: sum([worths[index] for index in plan]))
    winners = [index for index in best if chosen[index] != NONE]
    first_id = cell.commit(batch, winners, configuration.link_model) if winners else 0
    planned = [
        (request.allocation.start_prb + shortlist[index].start_prb, decided)
        for index, decided in decided_groups(batch, winners, first_id, False).items()
        if isinstance(decided, DecidedGroup)
    ]
    return PlannedSlot(planned, refusals)


def _problem(
    request: PlanRequest, entrants: Entrants, cell: Cell, configuration: Configuration
) -> Problem:
    band = from_rows(GroupRow, [request.band])
    groups, ues = entrants.rows
    sources = entrants.requested.sources
    channels = sample_channels(band, groups, ues, entrants.options, sources)
    model = configuration.link_model
    detectors = configuration.detectors
    outlines = cell.outlines(ues, channels.puschs, detectors, request.allowed_detectors[0], model)
    limits = _limits(request, channels.h.shape[1], configuration)
    return Problem(
        band=band,
        limits=from_rows(Limits, [limits]),
        options=entrants.options,
        ues=ues,
        outlines=outlines,
        channels=channels,
        covariances=sources.covariances,
        receiver=configuration.receiver,
        tuning=model.tuning,
    )


def _limits(request: PlanRequest, antennas: int, configuration: Configuration) -> Limits:
    most_layers = min(antennas, request.allocation.pattern.num_ports, request.max_layers)
    entries = [configuration.entries[detector] for detector in request.allowed_detectors]
    limits = Limits()
    for entry in entries:
        layers = min(entry.max_layers, most_layers)
        if entry.is_linear:
            limits.linear_layers = max(limits.linear_layers, layers)
        else:
            limits.nonlinear_layers = max(limits.nonlinear_layers, layers)
    limits.nonlinear_prbs = request.allocation.num_prbs
    if request.max_nonlinear_prbs is not None and limits.nonlinear_layers:
        limits.nonlinear_prbs = request.max_nonlinear_prbs
    limits.max_grants = request.max_grants
    limits.is_zero_forcing = all(entry.features != "linear" for entry in entries)
    limits.common_order = needs_common_order(request, configuration)
    return limits


def _num_moves(problem: Problem) -> int:
    limits = problem.limits[0]
    crowding = max(limits.linear_layers, limits.nonlinear_layers) / problem.channels.h.shape[1]
    each = max(_MOVES_PER_OPTION * crowding**2, _FEWEST_MOVES_PER_OPTION)
    return round(each * min(len(problem.options), MAX_PLANNED_UES))


def _shortlist(drafts: Records[Draft], entrants: Entrants) -> tuple[list[list[int]], list[_Group]]:
    """The best plans, as far as there is time to decide them, and the groups that they name."""
    layers = entrants.layers_of_options()
    places: dict[_Group, int] = {}
    plans = list[list[int]]()
    work = 0
    for draft in np.argsort(-drafts["worth"], kind="stable").tolist():
        groups = _groups_of(drafts["parts"][draft])
        for group in set(groups) - places.keys():
            width = max(group.num_prbs, _LEAST_WORK_PRBS)
            work += width * sum([layers[option] for option in group.options])
        if not groups or (plans and work > _MOST_WORK):
            break
        plans.append([places.setdefault(group, len(places)) for group in groups])
    return plans, list(places)


def _groups_of(parts: Any) -> list[_Group]:
    """Up the band, from an array of `Part`s."""
    columns = [parts[name].tolist() for name in _PART_FIELDS]
    return sorted(
        _Group(start_prb, num_prbs, is_nonlinear, tuple(sorted(members[:num_members])))
        for start_prb, num_prbs, is_nonlinear, members, num_members in zip(*columns, strict=True)
        if num_members
    )


def _decide(
    request: PlanRequest,
    entrants: Entrants,
    shortlist: Sequence[_Group],
    configuration: Configuration,
    decide: Decide,
) -> DecidedBatch:
    requests = entrants.requested.requests
    ues = [requests[entrant].ues[0] for entrant in entrants.options["entrant"].tolist()]
    layers = entrants.layers_of_options()
    allowed = np.full((len(shortlist), len(request.allowed_detectors)), NONE)
    for index, group in enumerate(shortlist):
        usable = detectors_for(
            request,
            [ues[option] for option in group.options],
            sum([layers[option] for option in group.options]),
            configuration,
        )
        if request.max_nonlinear_prbs is not None and not group.is_nonlinear:
            usable = [detector for detector in usable if configuration.entries[detector].is_linear]
        allowed[index, : len(usable)] = usable
    rows = _join_rows(
        *entrants.rows,
        np.array([request.allocation.start_prb + group.start_prb for group in shortlist]),
        np.array([group.num_prbs for group in shortlist]),
        np.array([len(group.options) for group in shortlist]),
        np.array([option for group in shortlist for option in group.options]),
    )
    return decide(entrants.requested._replace(allowed_detectors=allowed), rows)


@kernel
def _join_rows(
    alone_groups: Records[GroupRow],
    alone_ues: Records[UeRow],
    start_prbs: Ints1D,
    widths: Ints1D,
    sizes: Ints1D,
    options: Ints1D,
) -> Rows:
    """Groups of so many of the `options` each, from the rows that those have alone."""
    groups: Any = np.empty(len(sizes), _GROUP)
    ues: Any = np.empty(len(options), _UE)
    count = 0
    for index in range(len(sizes)):
        groups[index] = alone_groups[options[count]]
        group = groups[index]
        group.request = index
        group.start_prb = start_prbs[index]
        group.num_prbs = widths[index]
        group.requested_prbs = widths[index]
        group.first_ue = count
        group.num_ues = sizes[index]
        group.num_layers = 0
        for _ in range(sizes[index]):
            ues[count] = alone_ues[options[count]]
            ues[count].first_layer = group.num_layers
            group.num_layers += ues[count].num_layers
            count += 1
    return groups, ues


def _worths(
    batch: DecidedBatch, entrants: Entrants, shortlist: Sequence[_Group], resent_worth: float
) -> list[float]:
    """Of each group, by its grants. One that no detector serves has none."""
    grants = batch.choices.chosen_grants
    ues = batch.plan.ues
    options = [option for group in shortlist for option in group.options]
    bits = grants["expected_bits"] * np.minimum(ues["buffer_bits"] / grants["tbs_bits"].clip(1), 1)
    worths = entrants.options["weight"][options] * bits
    worths += resent_worth * ((ues["harq_history"] != NONE) & (grants["tbs_bits"] > 0))
    worths *= np.where(grants["target_met"], 1.0, _MISSED_SHARE)
    by_group: list[float] = np.add.reduceat(worths, batch.plan.groups["first_ue"]).tolist()
    return by_group
