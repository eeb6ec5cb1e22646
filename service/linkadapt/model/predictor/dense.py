"""The weights of a plain ReLU network in an ONNX file, and a kernel that runs it.

A call into ONNX Runtime from Python costs more than a small network does. tests/benchmarks/slot.py
shows what this saves.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.simd import LANES

# Field numbers of onnx.proto.
_GRAPH, _INITIALIZER, _NAME, _RAW_DATA = 7, 5, 8, 9
_FIXED64, _DELIMITED, _FIXED32 = 1, 2, 5  # protobuf's wire types
_AGREEMENT = 1e-4  # relative: what another order of single-precision sums may change
_ROWS = 6  # at once: their sums fill the vector registers


class Dense(NamedTuple):
    """For each layer and each LANES of its outputs: the biases, then each input's weights."""

    values: Real
    widths: Ints  # of the input, and of each layer


def faster_twin(model: bytes, inputs: Real, outputs: Real) -> Callable[[Real], Real] | None:
    """A function that runs the ONNX `model`, if it is a plain ReLU network. That is known by
    whether its weights, taken as one, map these `inputs` to ONNX Runtime's `outputs`."""
    dense = read_dense(model, inputs.shape[1])
    if dense is None or dense.widths[-1] != outputs.shape[1]:
        return None
    twin = partial(_run, dense.values, dense.widths)
    error = np.abs(twin(inputs) - outputs).max()
    return twin if error <= _AGREEMENT * (1 + np.abs(outputs).max()) else None


def read_dense(model: bytes, inputs: int) -> Dense | None:
    """The network that `onnx_export` would have written with this file's constants, if any."""
    try:
        graph = next(content for number, content in _fields(model) if number == _GRAPH)
        tensors = [dict(_fields(one)) for number, one in _fields(graph) if number == _INITIALIZER]
        constants = {one[_NAME].decode(): np.frombuffer(one[_RAW_DATA], "<f4") for one in tensors}
        widths, blocks = [inputs], []
        for layer in range(len(constants) // 2):
            bias = constants[f"bias{layer}"]
            matrix = np.vstack([bias, constants[f"weight{layer}"].reshape(widths[-1], len(bias))])
            padded = np.pad(matrix, ((0, 0), (0, -len(bias) % LANES)))
            blocks.append(padded.reshape(len(padded), -1, LANES).swapaxes(0, 1).ravel())
            widths.append(len(bias))
        return Dense(np.concatenate(blocks).astype(np.float32), np.array(widths))
    except (LookupError, StopIteration, ValueError):
        return None


def _fields(message: bytes) -> Iterator[tuple[int, bytes]]:
    """The length-delimited fields of a protobuf message."""
    at = 0
    while at < len(message):
        tag, at = _varint(message, at)
        if tag & 7 in (_FIXED64, _FIXED32):
            at += 8 if tag & 7 == _FIXED64 else 4
            continue
        value, at = _varint(message, at)
        if tag & 7 == _DELIMITED:
            yield tag >> 3, message[at : at + value]
            at += value


def _varint(message: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while True:
        value, shift, at = value | (message[at] & 127) << shift, shift + 7, at + 1
        if message[at - 1] < 128:
            return value, at


@kernel
def _run(values: Real, widths: Ints, rows: Real) -> Real:
    """[rows, outputs] for `rows` [rows, inputs]."""
    stride = LANES
    for width in widths:
        stride = max(stride, -(-width // LANES) * LANES)
    buffers = np.zeros((2, _ROWS, stride), np.float32)
    out = np.empty((len(rows), widths[-1]), np.float32)
    for first in range(0, len(rows), _ROWS):
        count, at, last = min(_ROWS, len(rows) - first), 0, len(widths) - 2
        source = rows[first : first + count]
        if count < _ROWS:
            source = buffers[1]
            for row in range(count):
                for column in range(widths[0]):
                    source[row, column] = rows[first + row, column]
        for layer in range(last + 1):
            target, floor = buffers[layer & 1], 0.0 if layer < last else -np.inf
            at = _layer(values, at, source, widths[layer], target, widths[layer + 1], floor)
            source = target
        for row in range(count):
            for column in range(widths[-1]):
                out[first + row, column] = source[row, column]
    return out


@inline
def _layer(values: Real, at: int, x: Real, inputs: int, y: Real, outputs: int, floor: float) -> int:
    """y = max(x W + b, floor) for _ROWS rows, whose sums are a to f. The layer's values start
    `at`, and it returns where the next layer's do."""
    for column in range(0, outputs, LANES):
        a = b = c = d = e = f = simd.load(values, at)
        for k in range(inputs):
            w, i = simd.load(values, at + (k + 1) * LANES), np.uint64(k)
            a, b, c = a + w * x[0, i], b + w * x[1, i], c + w * x[2, i]
            d, e, f = d + w * x[3, i], e + w * x[4, i], f + w * x[5, i]
        for row, total in enumerate((a, b, c, d, e, f)):
            simd.store(y, row * y.shape[1] + column, simd.maximum(total, floor))
        at += (inputs + 1) * LANES
    return at
