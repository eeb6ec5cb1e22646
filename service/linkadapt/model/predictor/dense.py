"""Runs a plain ReLU network, such as training exports, inside a kernel.

A search then needs no return to Python between its rounds. docs/speed.md shows what that saves. Any
other ONNX graph runs in ONNX Runtime.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from linkadapt.arrays import Ints, Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.simd import LANES, Vec
from linkadapt.model.features.rows import FeatureRows, rows_of
from linkadapt.model.predictor.onnx_file import relu_layers

_AGREEMENT = 1e-4  # relative: what another order of single-precision sums may change
_ROWS = 8  # at once, so that the processor's multipliers never wait for a sum


class Dense(NamedTuple):
    # For each layer and each LANES of its outputs: the biases, then each input's weights.
    values: Real
    widths: Ints  # of the input, and of each layer


class _Signals(NamedTuple):
    """A layer's outputs for _ROWS rows."""

    values: Real  # [outputs / LANES, _ROWS × LANES]
    # For each LANES of them, a bit for each that is above 0 in any row. The ReLUs leave a quarter
    # to two thirds at 0, and the next layer skips those.
    in_use: Ints


def as_dense(model: bytes, inputs: Real, outputs: Real) -> Dense | None:
    """None unless it is such a network, and maps these `inputs` to ONNX Runtime's `outputs`."""
    if (layers := relu_layers(model, inputs.shape[1], outputs.shape[1])) is None:
        return None
    parts = []
    for weights, biases in layers:
        padded = np.pad(np.vstack([biases, weights]), ((0, 0), (0, -len(biases) % LANES)))
        parts.append(padded.reshape(len(padded), -1, LANES).swapaxes(0, 1).ravel())
    widths = np.array([inputs.shape[1], *(len(biases) for _, biases in layers)])
    dense = Dense(simd.aligned(np.concatenate(parts)), widths)
    error = np.abs(run_dense(dense, rows_of(inputs)) - outputs).max()
    return dense if error <= _AGREEMENT * (1 + np.abs(outputs).max()) else None


@one_type_kernel
def run_dense(network: Dense, rows: FeatureRows) -> Real:
    """[rows, outputs]."""
    vectors = -(-network.widths.max() // LANES)
    values = np.empty((2, vectors, _ROWS * LANES), np.float32)
    in_use, starts = np.empty((2, vectors), np.int64), np.empty(_ROWS, np.int64)
    out = np.empty((len(rows.starts), network.widths[-1]), np.float32)
    buffers = _Signals(values[0], in_use[0]), _Signals(values[1], in_use[1])
    _run_all(network, rows, starts, buffers, out)
    return out


@inline
def _run_all(
    network: Dense, rows: FeatureRows, starts: Ints, buffers: tuple[_Signals, _Signals], out: Real
) -> None:
    """_ROWS at a time, whose `starts` it fills. The layers write to the two `buffers` in turn."""
    widths, (x, y) = network.widths, buffers
    for first in range(0, len(out), _ROWS):
        own = rows.as_stored[first : first + _ROWS]
        for row in range(_ROWS):  # The last one also fills the spare places.
            starts[row] = rows.starts[own[min(row, len(own) - 1)]]
        at = _first_layer(network, rows, starts, y)
        for layer in range(2, len(widths)):
            x, y = y, x
            at = _later_layer(network, layer, at, x, y)
        for column in range(widths[-1]):
            outputs = y.values[column // LANES, column % LANES :: LANES]
            for row in range(len(own)):
                out[own[row], column] = outputs[row]


@inline
def _first_layer(network: Dense, rows: FeatureRows, starts: Ints, y: _Signals) -> int:
    """x W + biases for the rows xa to xh, whose sums are a to h. Returns where the next layer's
    values start."""
    x, values, at = rows.values, network.values, 0
    xa, xb, xc, xd = x[starts[0] :], x[starts[1] :], x[starts[2] :], x[starts[3] :]
    xe, xf, xg, xh = x[starts[4] :], x[starts[5] :], x[starts[6] :], x[starts[7] :]
    for column in range(0, network.widths[1], LANES):
        a = b = c = d = e = f = g = h = simd.load(values, at)
        for k in range(rows.width):
            w, i = simd.load(values, at + (k + 1) * LANES), np.uint64(k * rows.step)
            a, b, c, d = a + w * xa[i], b + w * xb[i], c + w * xc[i], d + w * xd[i]
            e, f, g, h = e + w * xe[i], f + w * xf[i], g + w * xg[i], h + w * xh[i]
        _put_outputs((a, b, c, d, e, f, g, h), len(network.widths) > 2, y, column // LANES)
        at += (rows.width + 1) * LANES
    return at


@inline
def _later_layer(network: Dense, layer: int, at: int, x: _Signals, y: _Signals) -> int:
    """The same for a layer whose values start `at`, and whose inputs are in `x`."""
    values, inputs = network.values, network.widths[layer - 1]
    has_relu = layer + 1 < len(network.widths)
    for column in range(0, network.widths[layer], LANES):
        a = b = c = d = e = f = g = h = simd.load(values, at)
        for vector in range((inputs + LANES - 1) // LANES):
            left = x.in_use[vector]
            while left:
                lane, left = trailing_zeros(left), left & (left - 1)
                w = simd.load(values, at + (vector * LANES + lane + 1) * LANES)
                own = x.values[vector, lane::LANES]
                a, b, c, d = a + w * own[0], b + w * own[1], c + w * own[2], d + w * own[3]
                e, f, g, h = e + w * own[4], f + w * own[5], g + w * own[6], h + w * own[7]
        _put_outputs((a, b, c, d, e, f, g, h), has_relu, y, column // LANES)
        at += (inputs + 1) * LANES
    return at


@inline
def _put_outputs(sums: tuple[Vec, ...], has_relu: bool, y: _Signals, vector: int) -> None:
    floor, highest = 0.0 if has_relu else -np.inf, simd.full(0.0)
    for row, total in enumerate(sums):
        simd.store(y.values, (vector * _ROWS + row) * LANES, simd.maximum(total, floor))
        highest = simd.maximum(total, highest)
    y.in_use[vector] = simd.lanes_less(0, highest)
