"""Makes maps. Each entry is a variant of a UE's group, and is decided as any grant is."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import as_row
from linkadapt.cell.cell import Cell, DecidedBatch
from linkadapt.columns import NONE, SRS_REPORTS
from linkadapt.configuration import Configuration
from linkadapt.errors import InvalidInputError
from linkadapt.learning.course import Course
from linkadapt.maps.followed import FollowedUe, Promise, Shape, widths_of
from linkadapt.maps.following import LEAD_SLOTS, MAP_LIFE_SLOTS, Following
from linkadapt.maps.margins import find_margins
from linkadapt.maps.steps import McsSteps
from linkadapt.slot.batching import SlotColumns
from linkadapt.slot.rows import GroupRequest, HarqRequest
from linkadapt.variants.rows import Rows, Variant, rows_of

_LEAST_STD_DB = 0.05
_PAST_SWITCH_DB = 0.01  # so that single precision cannot put an entry on the other side of one
Decide = Callable[[SlotColumns, Rows], DecidedBatch]


class MapEntry(NamedTuple):
    """The fields of `McsMapEntry` in the proto file."""

    num_layers: int
    num_prbs: int
    tpmi: int | None
    detector: str
    mcs_index: int
    predicted_bler: float
    sinr_db: float
    std_db: float
    margin_stds: float
    probe_db: float
    reported_sinr_db: float
    best_num_layers: int


class McsMap(NamedTuple):
    """With its `course` and `harq`, these are the fields of its namesake in the proto file."""

    ue_id: int
    slot: int
    expiry_slot: int
    num_prbs: int
    data_res_per_prb: int
    transform_precoding: bool
    unmendable_bler: float
    entries: Sequence[MapEntry]
    steps: McsSteps
    course: Course
    harq: HarqRequest | None


class _Grant(NamedTuple):
    """Of one variant: a `Margin`, and then some fields of its `GrantRecord`."""

    mcs_index: int
    bler: float
    headroom_db: float
    margin_db: float
    std_db: float
    probe_db: float
    reported_db: float
    tpmi: int
    target_met: bool
    unmendable_bler: float
    delivered_share: float  # of its TBS
    detector: str


class _Draft(NamedTuple):
    followed: FollowedUe
    first: int  # its place among the variants
    shapes: list[Shape]
    knows_ranks: bool  # from SRS reports

    @property
    def variants(self) -> slice:
        return slice(self.first, self.first + len(self.shapes))


def make_maps(
    following: Following,
    cell: Cell,
    slot: int,
    configuration: Configuration,
    decide: Decide,
    refusals: list[InvalidInputError],
) -> list[McsMap]:
    """Those that are due with the message of this slot, or NONE. `refusals` gets the cause for
    each UE whose reports do not suit it."""
    slot = following.slot if slot == NONE else slot
    due = following.due(cell, slot)
    if not due:
        return []
    mapped_at = cell.keep_alive([followed.ue.ue_id for followed in due])
    groups: list[GroupRequest] = []
    variants: list[Variant] = []
    drafts = []
    for followed in due:
        followed.mapped_in = slot
        followed.mapped_at = mapped_at
        try:
            by_rank = followed.groups(cell, configuration, slot + LEAD_SLOTS)
        except InvalidInputError as error:
            if error.field != "channel.h":  # which only says that nothing is known of it yet
                cause = f"UE {followed.ue.ue_id} has no map: {str(error).removeprefix('ues[0].')}"
                refusals.append(InvalidInputError("follow", cause))
            continue
        drafts.append(_Draft(followed, len(variants), [], by_rank[0].source == SRS_REPORTS))
        widths = widths_of(by_rank[0])
        for group in by_rank:
            precoders = group.ues[0].codebook_places or (NONE,)
            variants += [Variant(len(groups), width, precoders) for width in widths]
            drafts[-1].shapes.extend([Shape(group.num_layers, width) for width in widths])
            groups.append(group)
    if not groups:
        return []
    following.count_batch(len(groups))
    requested = SlotColumns.of(groups)
    batch = decide(requested, rows_of(requested, variants))
    return _finish(drafts, batch, cell, slot + LEAD_SLOTS, configuration)


def _finish(
    drafts: Sequence[_Draft],
    batch: DecidedBatch,
    cell: Cell,
    slot: int,
    configuration: Configuration,
) -> list[McsMap]:
    grants = _grants_of(batch)
    blocks = cell.blocks_of(batch)
    courses = cell.courses(
        [draft.followed.ue.ue_id for draft in drafts],
        batch.puschs[np.array([draft.variants.stop - 1 for draft in drafts])],
        [any(grant.probe_db for grant in grants[draft.variants]) for draft in drafts],
        configuration.link_model,
    )
    maps = []
    for draft, values in zip(drafts, courses.tolist(), strict=True):
        course = as_row(Course, values)
        followed = draft.followed
        promise = Promise(slot, draft.shapes, blocks[draft.variants])
        followed.promises = [promise, *followed.promises[:1]]
        if not followed.turns.has_maps(slot):  # Its feedback is still judged by that promise.
            continue
        by_shape = dict(zip(draft.shapes, grants[draft.variants], strict=True))
        best = _best_shapes(draft, by_shape)
        entries = [
            _entry(shape, grant, followed.steps, course.own_std_db, best[shape.num_prbs].num_layers)
            for shape, grant in by_shape.items()
        ]
        widest = max(
            best.values(), key=lambda shape: _worth(shape, by_shape[shape], followed.steps)
        )
        maps.append(
            McsMap(
                ue_id=followed.ue.ue_id,
                slot=slot,
                expiry_slot=followed.turns.expiry_of(slot + MAP_LIFE_SLOTS),
                num_prbs=widest.num_prbs,
                data_res_per_prb=followed.allocation.data_res_per_prb,
                transform_precoding=followed.ue.transform_precoding,
                unmendable_bler=by_shape[widest].unmendable_bler,
                entries=entries,
                steps=followed.steps,
                course=course,
                harq=followed.ue.harq,
            )
        )
    return maps


def _grants_of(batch: DecidedBatch) -> list[_Grant]:
    choices = batch.choices
    records = choices.chosen_grants
    margins = find_margins(
        batch.plan.ues, batch.plan.candidates, batch.budgets, choices.chosen, records
    )
    columns = [records[name].tolist() for name in ("tpmi", "target_met", "unmendable_bler")]
    after_harq = records["expected_bits"] / records["tbs_bits"]
    columns.append(np.where(records["expected_rounds"], after_harq, 1 - margins["bler"]).tolist())
    detectors = [batch.detectors.names[place] for place in choices.chosen.tolist()]
    return [
        _Grant(*margin, *others)
        for margin, *others in zip(margins.tolist(), *columns, detectors, strict=True)
    ]


def _best_shapes(draft: _Draft, by_shape: dict[Shape, _Grant]) -> dict[int, Shape]:
    """By width. Measured SINRs do not show which rank is best, so with those it is the latest."""

    def merit(shape: Shape) -> tuple[float, float]:
        if draft.knows_ranks:
            return _worth(shape, by_shape[shape], draft.followed.steps)
        return -abs(shape.num_layers - draft.followed.latest_layers), 0.0

    best: dict[int, Shape] = {}
    for shape in by_shape:
        rival = best.setdefault(shape.num_prbs, shape)
        if rival is not shape and merit(shape) > merit(rival):
            best[shape.num_prbs] = shape
    return best


def _worth(shape: Shape, grant: _Grant, steps: McsSteps) -> tuple[float, float]:
    """A met target first, and then the expected bits."""
    step = steps.step_of(grant.mcs_index)
    efficiency = shape.num_layers * steps.modulation_orders[step] * steps.code_rates[step]
    return grant.target_met, shape.num_prbs * efficiency * grant.delivered_share


def _entry(
    shape: Shape, grant: _Grant, steps: McsSteps, own_std_db: float, best_num_layers: int
) -> MapEntry:
    """Its margin is such that a lookup in the map's own slot finds this very MCS."""
    step = steps.step_of(grant.mcs_index)
    sinr_db = steps.threshold_db(step) + grant.headroom_db
    margin_db = max(grant.margin_db, sinr_db - steps.threshold_db(step + 1) + _PAST_SWITCH_DB)
    if step > 0:
        margin_db = min(margin_db, grant.headroom_db - _PAST_SWITCH_DB)
    std_db = math.sqrt(max(grant.std_db**2 - own_std_db**2, _LEAST_STD_DB**2))
    return MapEntry(
        num_layers=shape.num_layers,
        num_prbs=shape.num_prbs,
        tpmi=None if grant.tpmi == NONE else grant.tpmi,
        detector=grant.detector,
        mcs_index=steps.mcs_indices[step],
        predicted_bler=grant.unmendable_bler + (1 - grant.unmendable_bler) * grant.bler,
        sinr_db=sinr_db,
        std_db=std_db,
        margin_stds=margin_db / math.hypot(std_db, own_std_db),
        probe_db=grant.probe_db,
        reported_sinr_db=grant.reported_db,
        best_num_layers=best_num_layers,
    )
