"""Records whose every field holds LANES samples, so that a kernel computes on all at once."""

from typing import Annotated, Any

import numpy as np

from linkadapt.arrays import Real, structured
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import LANES, Vec
from linkadapt.model.curves.awgn import LAST_POINT_GAP, MIN_SNR_DB, STEP_DB

FeatureLanes = Annotated[Real, (np.float32, (LANES,))]


def in_lanes(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The record with LANES numbers in place of each one."""
    if dtype.subdtype is not None:
        return np.dtype((in_lanes(dtype.base), dtype.shape))
    if dtype.names is None:
        return np.dtype((dtype, (LANES,)))
    return structured((name, in_lanes(dtype[name])) for name in dtype.names)


@inline
def get(field: Real) -> Vec:
    return simd.load(field, 0)


@inline
def put(field: Real, value: Vec) -> None:
    simd.store(field, 0, simd.full(value))


@inline
def on_curve(curve: Real, order: Vec, snr_db: Vec) -> Vec:
    """Reads BMDR_CURVES or SYMBOL_ERROR_CURVES, at each lane's own order and SNR."""
    points = curve.shape[1]
    point = simd.clip((snr_db - MIN_SNR_DB) * (1 / STEP_DB), 0, points - LAST_POINT_GAP)
    below = simd.floor(point)
    index = order * 0.5 * points + below
    low, high = simd.gather_pairs(curve, index)
    return low + (point - below) * (high - low)
