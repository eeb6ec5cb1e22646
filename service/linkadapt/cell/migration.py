"""Reads the opaque fields of versions 1 and 2 of `CellState` into today's account.

Their forecasts scored other hypotheses, so the levels that they kept are learnt from again.
"""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Real, Records, dtype_of, from_columns, zeros
from linkadapt.cell.layout import Field, Layout
from linkadapt.cell.stored import FAR_DB, StoredLoop
from linkadapt.checks import MAX_SLOT, MAX_UINT32
from linkadapt.decision.belief import CELLS, HYPOTHESES
from linkadapt.kernels.compiler import kernel
from linkadapt.learning import context, forecast
from linkadapt.learning.account import WORKSPACE
from linkadapt.learning.forecast import History
from linkadapt.learning.link_model import LinkModel
from linkadapt.learning.outer_loop import CLEAN, HEARD, LOST
from linkadapt.learning.pusch import Level, Pusch, layer_split_db

_PUSCH = dtype_of(Pusch)
_LEAST_LOSS = 0.02  # A hypothesis that loses fewer of its blocks becomes a clean one.
_TINY_MASS = 1e-18
_MOST_SEEN = 256
_TRACK_DEPTH = 18
_SERIES_DEPTH = 19
# Of the tracks of a UE that had no estimates, by its layers.
_KEYS_OF_MEASURED_SINR = (
    -3530335003738644646,
    2977305752363353779,
    -6314125659593710715,
    193515096508287710,
)
# The group's layers that stood for each rank class, and its classes in the context.
_RANK_CLASSES = ((1,), (2,), (3, 4), (5, 7))

# The first three tracks are of the UE's own power, and the others of its share after LMMSE.
_HISTORY = Layout(
    *(
        field
        for track in range(6)
        for field in (
            Field(f"{track}.key", "<i8", -(2**63), 2**63 - 1),
            Field(f"{track}.num_seen", "<i8", 0, _MOST_SEEN),
            Field(f"{track}.slots", "<i8", 0, MAX_SLOT, (_TRACK_DEPTH,)),
        )
    ),
    Field("values", "<f4", 0, 1e18, (6, 2 + _TRACK_DEPTH)),  # The mean and a spare come first.
    Field("scores", "<f4", -12, 1e12, (2, 96)),
)
_MEASURED_SINR = Layout(
    *(
        field
        for name in ("sinr", "residual")
        for field in (
            Field(f"{name}.num_seen", "<u2", 0, _MOST_SEEN),
            Field(f"{name}.num_scored", "<u2", 0, _MOST_SEEN),
            Field(f"{name}.mean_db", "<f8", -FAR_DB, FAR_DB),
            Field(f"{name}.next_error_db", "<f8", 0, FAR_DB),
            Field(f"{name}.slots", "<i8", 0, 2 * MAX_SLOT, (_SERIES_DEPTH,)),
            Field(f"{name}.values_db", "<f4", -FAR_DB, FAR_DB, (_SERIES_DEPTH,)),
            Field(f"{name}.scores", "<f4", -7, 1e9, (2, 16)),
        )
    ),
    Field("num_layers", "u1", 0, 16),
    Field("lead_slots", "<u2", 0, 2**15),
    Field("num_scored", "<u2", 0, 512),
    Field("fusion", "<f8", -4 * FAR_DB**2, 4 * FAR_DB**2, (5,)),
)
_LOOP = Layout(
    Field("heard", "<f4", 1e-30, 2, (HYPOTHESES,)),
    Field("lost", "<f4", 0, 2, (HYPOTHESES,)),
    Field("outage", "<f4", 0, 2, (CELLS,)),
    Field("anchor_db", "<f8", -FAR_DB, FAR_DB),
    Field("mean_db", "<f8", -30, 30),
    Field("std_db", "<f8", 0, 30),
    Field("ceiling_share", "<f8", 0, 2),
    Field("lost_share", "<f8", 0, 0.999),
    Field("num_crcs", "<u4", 0, MAX_UINT32),
    Field("is_measured", "u1", 0, 1),
    Field("rank_class", "u1", 0, len(_RANK_CLASSES) - 1),
    Field("exposure_knot", "<f8", 0, 7),
    Field("has_settled", "u1", 0, 1),
    Field("slope", "<f8", -0.5, 0.5),
    Field("slope_variance", "<f8", 0, 1),
    Field("credit", "<f8", -10, 6),
    Field("probe_wait", "u1", 0, 48),
)
_RANK_OFFSETS = Layout(
    Field("offset_db", "<f4", -30, 30, (len(_RANK_CLASSES),)),
    Field("usage", "<f4", 0, 1, (len(_RANK_CLASSES),)),
)

read_rank_offsets = _RANK_OFFSETS.read
read_measured_sinr = _MEASURED_SINR.read
read_loop = _LOOP.read


class OldLevels(NamedTuple):
    levels: Records[Level]  # the oldest first
    mean_db: float
    num_seen: int


_NO_LEVELS = OldLevels(zeros(Level, 0), 0.0, 0)


def read_estimates(content: bytes) -> OldLevels:
    """Of the UE's own power, on the PRBs that it used last."""
    stored = _HISTORY.read(content)
    tracks = [
        track
        for track in range(3)
        if stored[f"{track}.num_seen"] and stored[f"{track}.key"] not in _KEYS_OF_MEASURED_SINR
    ]
    if not tracks:
        return _NO_LEVELS
    track = max(tracks, key=lambda track: stored[f"{track}.slots"][0])
    mean_db, _, *values_db = 10 * np.log10(stored["values"][track].clip(min=1e-18))
    return _levels(
        stored[f"{track}.slots"], np.array(values_db), mean_db, stored[f"{track}.num_seen"]
    )


def history_of(estimates: OldLevels | None, measured: Any, model: LinkModel) -> Records[History]:
    """From `read_estimates` and `read_measured_sinr`, either of which may be None."""
    history = zeros(History, 1)
    estimates = estimates or _NO_LEVELS
    sinrs = _NO_LEVELS
    if measured is not None:
        history["lead_slots"][:] = measured["lead_slots"]
        name = "sinr"
        base_db = -layer_split_db(max(int(measured["num_layers"]), 1))
        if measured["residual.num_seen"] and estimates.num_seen:
            name = "residual"
            base_db = estimates.mean_db
        sinrs = _levels(
            measured[f"{name}.slots"],
            measured[f"{name}.values_db"] + base_db,
            measured[f"{name}.mean_db"] + base_db,
            measured[f"{name}.num_seen"],
        )
    _learn_again(estimates, sinrs, history, model)
    history["is_paired"][:] = measured is not None and measured["residual.num_seen"] > 0
    return history


def loop_of(old: Any) -> Records[StoredLoop]:
    """From `read_loop`."""
    stored = zeros(StoredLoop, 1)
    loop = stored[0].loop
    is_lossy = old["lost"] > _LEAST_LOSS * old["heard"]
    loop.mass[CLEAN] = np.where(is_lossy, _TINY_MASS, old["heard"])
    loop.mass[HEARD] = np.where(is_lossy, old["heard"], _TINY_MASS)
    loop.mass[LOST] = np.where(is_lossy, old["lost"], 0).clip(min=_TINY_MASS)
    for name in (
        "outage",
        "anchor_db",
        "mean_db",
        "std_db",
        "ceiling_share",
        "num_crcs",
        "is_measured",
    ):
        setattr(loop, name, old[name])
    standing = stored[0].standing
    standing.has_settled = bool(old["has_settled"])
    standing.credit.nacks = old["credit"]
    standing.credit.probe_wait = old["probe_wait"]
    return stored


def context_of(old_loop: Any, rank_offsets: Any) -> Real:
    """From `read_loop`, and `read_rank_offsets` for its latest detector, which may be None."""
    weights = np.zeros((context.ROWS, context.DETECTOR), np.float32)
    decoding_db = weights[context.DECODING_MEANS]
    decoding_db[context.LEVEL] = 10 * old_loop["slope"]
    if rank_offsets is not None:
        for layers, offset_db in zip(_RANK_CLASSES, rank_offsets["offset_db"], strict=True):
            decoding_db[[context.layers_feature(count) for count in layers]] = offset_db
    return weights


def _levels(slots: Any, values_db: Real, mean_db: float, num_seen: int) -> OldLevels:
    """From the newest first. Their PRBs are not known."""
    count = min(int(num_seen), len(slots))
    levels = from_columns(Level, count, slot=slots[:count][::-1], value_db=values_db[:count][::-1])
    return OldLevels(levels, float(mean_db), int(num_seen))


@kernel
def _learn_again(
    estimates: OldLevels, sinrs: OldLevels, histories: Records[History], model: LinkModel
) -> None:
    work: Any = np.empty(1, WORKSPACE)
    puschs: Any = np.zeros(1, _PUSCH)
    history = histories[0]
    for index in range(len(estimates.levels)):
        pusch = puschs[0]
        pusch.has_estimate = True
        pusch.level = estimates.levels[index]
        pusch.slot = pusch.level.slot + 1
        forecast.add_estimate(history, pusch, model, work[0].taps)
    history.estimates.mean_db = estimates.mean_db
    history.estimates.mean_weight = estimates.num_seen
    for index in range(len(sinrs.levels)):
        pusch = puschs[0]
        pusch.has_estimate = False
        pusch.level = sinrs.levels[index]
        pusch.slot = pusch.level.slot
        pusch.known_until = forecast.usually_known_until(history, pusch.slot)
        history.sinrs.mean_db = sinrs.mean_db
        history.sinrs.mean_weight = sinrs.num_seen
        forecast.forecast(history, pusch, 0.0, model, work[0].taps)
        forecast.add_sinr(history, pusch, pusch.level.value_db, 0.0, model, work[0].taps)
