"""How a UE's budget changes with the slot of its transmission: with the age of its newest level,
and with the place in the TDD pattern. An MCS map carries this."""

from typing import Annotated, Any

import numpy as np

from linkadapt.arrays import Flags1D, Ints1D, Real, Record, Records, dtype_of
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.learning import context, credit
from linkadapt.learning.account import WORKSPACE, Account, Workspace, expect
from linkadapt.learning.context import DECODING, MAX_PERIOD_SLOTS, SINR, SPREAD, Weights
from linkadapt.learning.forecast import uses_sinrs
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.pusch import Pusch
from linkadapt.learning.ue_state import Accounts

# Close together where a grant's lead usually lies. The map's own slot adds one more age.
_AGES_SLOTS = np.array([1, 5, 10, 15, 20, 30, 50, 100, 250, 1000])
NUM_AGES = len(_AGES_SLOTS) + 1
_ByAge = Annotated[Real, (np.float32, (NUM_AGES,))]
_ByPlace = Annotated[Real, (np.float32, (MAX_PERIOD_SLOTS,))]


class Course(Record):
    """The fields are those of `McsMap` in the proto file, but for the last."""

    level_slot: int
    takes_sinr: bool
    ages_slots: _ByAge
    forecast_db: _ByAge
    forecast_std_db: _ByAge
    place_db: _ByPlace
    place_sinr_db: _ByPlace

    own_std_db: float  # the forecast's deviation in the map's own slot


_COURSE = dtype_of(Course)
_PUSCH = dtype_of(Pusch)


@kernel
def chart_courses(
    puschs: Records[Pusch], rows: Ints1D, probes: Flags1D, accounts: Accounts, model: LinkModel
) -> Records[Course]:
    """For one transmission of each map. `rows` holds its UE's, and `probes` whether the map would
    offer one, which the UE's credit then notes."""
    courses: Any = np.zeros(len(puschs), _COURSE)
    moved: Any = np.empty(1, _PUSCH)
    work: Any = np.empty(1, WORKSPACE)
    for index in range(len(puschs)):
        account = Account(
            accounts.ues.status[rows[index]].standing,
            accounts.ues.histories[rows[index]],
            accounts.ues.loops[rows[index]],
            Weights(accounts.context, accounts.ues.contexts[rows[index]]),
            accounts.priors,
        )
        moved[0] = puschs[index]
        informed_weight = _by_age(account, puschs[index], moved[0], model, work[0], courses[index])
        _by_place(account.weights, model.period_slots, informed_weight, courses[index])
        if probes[index] and account.standing.has_loop:
            credit.offer_probe(account.standing.credit)
    return courses  # type: ignore[no-any-return]


@inline
def _by_age(
    account: Account, pusch: Pusch, moved: Pusch, model: LinkModel, work: Workspace, course: Course
) -> float:
    """`moved` is a copy of `pusch`, to be put into other slots. Returns the weight of the forecast
    that takes notice of the context."""
    course.takes_sinr = uses_sinrs(account.history, pusch)
    newest = account.history.sinrs.levels[0] if course.takes_sinr else pusch.level
    course.level_slot = newest.slot
    own_age = max(pusch.slot - newest.slot, 1)
    own_place = np.searchsorted(_AGES_SLOTS, own_age)
    srs_age = max(pusch.slot - pusch.level.slot, 1)
    for place in range(NUM_AGES):
        age = own_age if place == own_place else _AGES_SLOTS[place - (place > own_place)]
        moved.slot = newest.slot + age
        growth = (max(moved.slot - pusch.level.slot, 0) / srs_age) ** 2
        moved.shape.own_ageing = growth * pusch.shape.own_ageing
        expected = expect(account, moved, 0.0, model, work)
        course.ages_slots[place] = age
        course.forecast_db[place] = expected.forecast_db + expected.context.mean
        course.forecast_std_db[place] = np.hypot(expected.fading_db, expected.assumed_std_db)
    own_db = course.forecast_db[own_place]
    for place in range(NUM_AGES):
        course.forecast_db[place] -= own_db
    course.own_std_db = course.forecast_std_db[own_place]
    return 1 - expected.plain_weight


@inline
def _by_place(weights: Weights, period_slots: int, informed_weight: float, course: Course) -> None:
    """A wider deviation at one place counts as a lower SINR, by as many dB as it is wider."""
    context.by_place(weights, SPREAD, period_slots, course.place_db)
    context.by_place(weights, DECODING, period_slots, course.place_sinr_db)
    for place in range(period_slots):
        wider_db = course.own_std_db * np.expm1(min(course.place_db[place], context.MAX_SPREAD))
        course.place_db[place] = course.place_sinr_db[place] - wider_db
    context.by_place(weights, SINR, period_slots, course.place_sinr_db)
    for place in range(period_slots):
        course.place_sinr_db[place] *= informed_weight
        course.place_db[place] += course.place_sinr_db[place]
