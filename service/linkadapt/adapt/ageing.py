"""From a group's histories to each UE's forecast in dB."""

import math
from collections.abc import Sequence

import numpy as np

from linkadapt.adapt import forecast, steering
from linkadapt.adapt.forecast import SHIFT_DB, STD_DB
from linkadapt.adapt.group import Group
from linkadapt.adapt.history import OWN, SHARE, History
from linkadapt.adapt.kriging import correlations
from linkadapt.arrays import Real
from linkadapt.channel.batch import Batch
from linkadapt.kernels.compiler import kernel


def steer_by_forecast(
    group: Group,
    slot: int,
    measured_at: Sequence[int],
    batch: Batch,
    histories: Sequence[History],
    steered: Real,
) -> None:
    """Adds the estimate to `histories`, and fills the forecast's columns of `steered`."""
    ladders, (_, band, _, wideband) = group.plan.ladders, group.estimate
    values, out = (
        forecast.powers(batch.levels_db, ladders.layer_starts),
        np.empty((len(histories), 2, 2)),
    )
    if wideband is not None:
        values[:, OWN] = wideband
    starts, newest, table = ladders.layer_starts.tolist(), max(measured_at), correlations()
    partners = hash((band, starts[-1], *sorted(group.ue_ids)))
    for ue, history in enumerate(histories):
        own = hash((band, starts[ue + 1] - starts[ue])) if wideband is None else 0
        forecast.advance(
            history.slots,
            history.levels,
            history.scores,
            (own, partners),
            (measured_at[ue], newest),
            values[ue],
            slot,
            table,
            out[ue],
        )
    for place, receiver in enumerate(group.plan.receivers):
        # A detector that gains on LMMSE feels less of a change in the interference.
        _combine(out, 1 - receiver.hopes.start, steered[place, 0])


@kernel
def _combine(forecasts: Real, felt: float, steered: Real) -> None:
    for ue in range(len(steered)):
        own, share = forecasts[ue, OWN], forecasts[ue, SHARE]
        steered[ue, steering.FORECAST_DB] = own[SHIFT_DB] + felt * share[SHIFT_DB]
        steered[ue, steering.FORECAST_STD_DB] = math.hypot(own[STD_DB], felt * share[STD_DB])
