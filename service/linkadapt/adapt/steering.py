"""Moves a UE's predicted BMDR by what is known of it beyond the estimate.

Each sample's BMDR stands for an equivalent SNR on an AWGN channel. A forecast and the outer loop
move that SNR, so one dB means the same for every modulation, detector and frequency response.
"""

from linkadapt.arrays import Real
from linkadapt.channel.batch import ALONE, LINEAR
from linkadapt.kernels.compiler import inline
from linkadapt.model.curves.awgn import bmdr_at, snr_db_at
from linkadapt.model.predictor.allocation_bmdr import (
    FORECAST_GAIN,
    FORECAST_STD,
    LOOP_GAIN,
    RUNNING,
)

# The columns of a UE's steering, for one detector.
OFFSET = 0  # the request's, in BMDR
LOOP_DB, FORECAST_DB, FORECAST_STD_DB = 1, 2, 3
WIDTH = 4
# A BMDR this close to the LMMSE formula's counts as reaching it.
_CLOSE = 0.003


@inline
def find_equivalent_snrs(
    bmdr: Real, levels_db: Real, first: int, end: int, order: int, tables: Real, snrs_db: Real
) -> None:
    """Fills the layers from `first` to `end` of `snrs_db` [samples, layers]."""
    for layer in range(first, end):
        for sample in range(len(bmdr)):
            value, linear_db = bmdr[sample, layer], levels_db[sample, layer, LINEAR]
            snr_db = snr_db_at(tables, order, value)
            # Close to 1, a BMDR no longer tells how high the SNR is.
            if value > 0.98 and value > bmdr_at(tables, order, linear_db) - _CLOSE:
                snr_db = max(snr_db, linear_db)
            snrs_db[sample, layer] = min(snr_db, levels_db[sample, layer, ALONE])


@inline
def mean_bmdr(
    snrs_db: Real, first: int, end: int, order: int, shift_db: float, tables: Real
) -> float:
    total = 0.0
    for layer in range(first, end):
        for sample in range(len(snrs_db)):
            total += bmdr_at(tables, order, snrs_db[sample, layer] + shift_db)
    return total / (len(snrs_db) * (end - first))


@inline
def cautious_shift_db(steering: Real, probit: float) -> float:
    """The shift that is missed only as often as the target allows."""
    return float(steering[LOOP_DB] + steering[FORECAST_DB] - probit * steering[FORECAST_STD_DB])


@inline
def steer(
    snrs_db: Real,
    first: int,
    end: int,
    order: int,
    steering: Real,
    probit: float,
    tables: Real,
    stats: Real,
) -> None:
    """Moves `stats`, for a UE whose target is Q(`probit`)."""
    if steering[LOOP_DB] == 0 and steering[FORECAST_DB] == 0 and steering[FORECAST_STD_DB] == 0:
        return
    shift_db, probit = steering[LOOP_DB] + steering[FORECAST_DB], max(probit, 0.5)
    low_db, share = cautious_shift_db(steering, probit), 1 / (end - first)
    given = forecast = moved = low = 0.0
    for sample in range(len(snrs_db)):
        for layer in range(first, end):
            snr_db = snrs_db[sample, layer]
            given += bmdr_at(tables, order, snr_db)
            forecast += bmdr_at(tables, order, snr_db + steering[FORECAST_DB])
            moved += bmdr_at(tables, order, snr_db + shift_db)
            low += bmdr_at(tables, order, snr_db + low_db)
        stats[RUNNING + sample + 1] += share * (moved - given)
    share /= len(snrs_db)
    stats[FORECAST_GAIN], stats[LOOP_GAIN] = share * (forecast - given), share * (moved - forecast)
    stats[FORECAST_STD] = share * (moved - low) / probit
