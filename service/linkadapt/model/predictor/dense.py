"""Runs a plain ReLU network, such as training exports, inside a kernel.

A search then needs no return to Python between its rounds. docs/speed.md shows what that saves. Any
other ONNX graph runs in ONNX Runtime.
"""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.simd import LANES
from linkadapt.model.predictor.onnx_file import relu_layers

_AGREEMENT = 1e-4  # relative: what another order of single-precision sums may change
_ROWS = 8  # at once, so that the processor's multipliers never wait for a sum


class Dense(NamedTuple):
    values: (
        Real  # for each layer and each LANES of its outputs: the biases, then each input's weights
    )
    widths: Ints  # of the input, and of each layer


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
    error = np.abs(run_dense(dense, inputs) - outputs).max()
    return dense if error <= _AGREEMENT * (1 + np.abs(outputs).max()) else None


@one_type_kernel
def run_dense(network: Dense, rows: Real) -> Real:
    """[rows, outputs] for `rows` [rows, inputs]."""
    widths = network.widths
    buffers = np.zeros((2, _ROWS, -(-widths.max() // LANES) * LANES), np.float32)
    out = np.empty((len(rows), widths[-1]), np.float32)
    _run_all(network, rows, buffers, out)
    return out


@inline
def _run_all(network: Dense, rows: Real, buffers: Real, out: Real) -> None:
    """_ROWS at a time. The layers write to the two `buffers` in turn."""
    widths, last = network.widths, len(network.widths) - 2
    for first in range(0, len(rows), _ROWS):
        source, count, at = rows[first : first + _ROWS], min(_ROWS, len(rows) - first), 0
        if count < _ROWS:
            source = buffers[1]
            for row in range(count):
                for column in range(widths[0]):
                    source[row, column] = rows[first + row, column]
        for layer in range(last + 1):
            target, floor = buffers[layer & 1], 0.0 if layer < last else -np.inf
            at = _layer(network.values, at, source, widths[layer], target, widths[layer + 1], floor)
            source = target
        for row in range(count):
            for column in range(widths[-1]):
                out[first + row, column] = source[row, column]


@inline
def _layer(values: Real, at: int, x: Real, inputs: int, y: Real, outputs: int, floor: float) -> int:
    """y = max(x W + biases, floor) for _ROWS rows, whose sums are a to h. The layer's values start
    `at`, and it returns where the next layer's do."""
    for column in range(0, outputs, LANES):
        a = b = c = d = e = f = g = h = simd.load(values, at)
        for k in range(inputs):
            w, i = simd.load(values, at + (k + 1) * LANES), np.uint64(k)
            a, b, c, d = a + w * x[0, i], b + w * x[1, i], c + w * x[2, i], d + w * x[3, i]
            e, f, g, h = e + w * x[4, i], f + w * x[5, i], g + w * x[6, i], h + w * x[7, i]
        for row, total in enumerate((a, b, c, d, e, f, g, h)):
            simd.store(y, row * y.shape[1] + column, simd.maximum(total, floor))
        at += (inputs + 1) * LANES
    return at
