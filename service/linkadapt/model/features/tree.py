"""Computes the rows of `tree_row`, one sample in each SIMD lane.

In the helpers, `rows` and `layers` have a record for each layer, in the order of detection.
"""

from typing import Any

import numpy as np

from linkadapt.arrays import Flags, Ints, Ints1D, Ints2D, Real, Records, dtype_of
from linkadapt.channel.batch import decibels
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.simd import LANES, Vec
from linkadapt.model.curves.awgn import BMDR_CURVES
from linkadapt.model.features import joint_detection
from linkadapt.model.features.common import DB_UNIT, width_of
from linkadapt.model.features.joint_detection import FAR, ComplexLanes, Layer
from linkadapt.model.features.lanes import get, in_lanes, on_curve, put
from linkadapt.model.features.neighbours import put_interference_sums, put_neighbour
from linkadapt.model.features.tree_factors import Block, Factors, LayerLevels, LayerPair
from linkadapt.model.features.tree_row import TreeRow, headroom

WIDTH = width_of(dtype_of(TreeRow))
_ROW_IN_LANES = in_lanes(dtype_of(TreeRow))
_LAYER = dtype_of(Layer)
_COMPLEX = dtype_of(ComplexLanes)
_AMPLE_HEADROOM = 0.7  # more than this in one layer does not make up for another
_MANY_BITS = 12  # with this many before a layer, any list of paths is full


@kernel
def tree_rows(factors: Factors, orders: Ints2D, groups: Ints1D) -> Real:
    """As `kinds.Features`. Each block is computed in lanes, and then copied into the matrix."""
    blocks = factors.blocks
    most_layers = factors.levels.shape[1]
    is_wanted = np.zeros(len(orders), np.bool_)
    for group in groups:
        is_wanted[group] = True
    num_rows = 0
    for at in range(len(blocks)):
        num_rows += _wanted_lanes(blocks[at], is_wanted) * blocks[at].num_layers
    matrix = np.empty((num_rows, WIDTH), np.float32)
    values = np.empty((most_layers, WIDTH, LANES), np.float32)
    rows: Any = values.reshape(-1).view(_ROW_IN_LANES)
    layers: Any = np.empty(most_layers, _LAYER)
    posterior: Any = np.empty((most_layers, most_layers), _COMPLEX)
    first_row = 0
    for at in range(len(blocks)):
        block = blocks[at]
        detection_order = factors.detection_order[at]
        n = block.num_layers
        num_lanes = _wanted_lanes(block, is_wanted)
        if num_lanes == 0:
            continue
        for at_value in range(0, n * WIDTH * LANES, LANES):
            simd.store(values, at_value, simd.full(0.0))
        for i in range(n):
            put(layers[i].order, 2.0)  # any valid order, for the lanes that are not wanted
            for lane in range(block.num_lanes):
                if is_wanted[block.group[lane]]:
                    layers[i].order[lane] = orders[block.group[lane], detection_order[lane, i]]
        _put_block(rows[:n], layers[:n], factors.levels[at, :], factors.pairs[at, :], posterior)
        _copy_out(block, is_wanted, detection_order, values, matrix[first_row:])
        first_row += num_lanes * n
    return matrix


@inline
def _wanted_lanes(block: Block, is_wanted: Flags) -> int:
    count = 0
    for lane in range(block.num_lanes):
        count += is_wanted[block.group[lane]]
    return count


@inline
def _copy_out(
    block: Block, is_wanted: Flags, detection_order: Ints, values: Real, matrix: Real
) -> None:
    """From the wanted lanes of `values` [layers as detected, WIDTH, LANES] to the first rows of
    `matrix`, by sample and then by layer."""
    first_row = 0
    for lane in range(block.num_lanes):
        if not is_wanted[block.group[lane]]:
            continue
        for step in range(block.num_layers):
            row = matrix[first_row + detection_order[lane, step]]
            features = values[step].reshape(-1)
            for column in range(WIDTH):
                row[column] = features[np.uint64(column * LANES + lane)]
        first_row += block.num_layers


@inline
def _put_block(
    rows: Records[TreeRow],
    layers: Records[Layer],
    levels: Records[LayerLevels],
    pairs: Records[LayerPair],
    posterior: Records[ComplexLanes],
) -> None:
    n = len(rows)
    for i in range(n):
        num_levels = simd.two_to(get(layers[i].order) * 0.5)
        put(layers[i].num_levels, num_levels)
        put(layers[i].half_spacing, simd.sqrt(1.5 / (num_levels * num_levels - 1)))
        put(layers[i].per_half_spacing, 1 / get(layers[i].half_spacing))
        put(layers[i].per_level, 1 / num_levels)
    joint_detection.near_errors(layers, pairs, get(levels[0].gain))
    for i in range(n):
        _put_levels(rows[i], get(layers[i].order), levels[i])
        _put_near_errors(rows[i], layers[i])
    _put_soft_cancellation(rows, layers, pairs, posterior)
    _put_doubts(rows, layers)
    for i in range(n):
        put_interference_sums(rows, pairs, i)
        for j in range(n):
            if j != i:
                put_neighbour(rows, layers, pairs, i, j)


@inline
def _put_levels(row: TreeRow, order: Vec, levels: LayerLevels) -> None:
    lmmse_db = decibels(get(levels.lmmse_sinr))
    snr_db = decibels(get(levels.snr))
    cancelled_db = decibels(get(levels.cancelled_sinr))
    common = row.common
    put(common.lmmse_bmdr, on_curve(BMDR_CURVES, order, lmmse_db))
    put(common.interference_free_bmdr, on_curve(BMDR_CURVES, order, snr_db))
    put(common.lmmse_sinr, lmmse_db * (1 / DB_UNIT))
    put(common.snr, snr_db * (1 / DB_UNIT))
    put(common.modulation, order * 0.25 - 1)
    put(common.is_qpsk, simd.if_equal(order, 2, 1, 0))
    put(row.cancelled_bmdr, on_curve(BMDR_CURVES, order, cancelled_db))
    put(row.lmmse_headroom, headroom(lmmse_db, order))
    put(row.snr_headroom, headroom(snr_db, order))
    put(row.cancelled_headroom, headroom(cancelled_db, order))


@inline
def _put_near_errors(row: TreeRow, layer: Layer) -> None:
    """Each sum is taken 4 times, for the quarter turns of its errors."""
    put(row.nearest_error, simd.sqrt(get(layer.least_distance) * (1 / FAR)))
    put(row.near_errors, simd.log(1 + 4 * get(layer.error_sum)))
    put(row.near_error_steps, simd.log(1 + 4 * get(layer.step_sum)))
    put(row.near_errors_at_twice_the_noise, simd.log(1 + 4 * get(layer.noisier_sum)))
    put(row.near_errors_per_bit, get(row.near_errors) / get(layer.order))


@inline
def _put_soft_cancellation(
    rows: Records[TreeRow],
    layers: Records[Layer],
    pairs: Records[LayerPair],
    posterior: Records[ComplexLanes],
) -> None:
    joint_detection.start_cancelling(layers, pairs, posterior)
    for sweep in range(2):
        joint_detection.soft_cancel(layers, posterior)
        for i in range(len(rows)):
            row = rows[i]
            order = get(layers[i].order)
            sinr_db = decibels(joint_detection.cavity_sinr(layers, posterior, i))
            field = row.one_sweep_bmdr if sweep == 0 else row.common.closed_form_bmdr
            put(field, on_curve(BMDR_CURVES, order, sinr_db))
            put(row.settled_headroom, headroom(sinr_db, order))


@inline
def _put_doubts(rows: Records[TreeRow], layers: Records[Layer]) -> None:
    n = len(rows)
    total = settled = least = room = before = bits = worst = previous = simd.full(0.0)
    for i in range(n):
        row = rows[i]
        order = get(layers[i].order)
        total += order * (1 - get(row.cancelled_bmdr))
        settled += order * (1 - get(row.common.closed_form_bmdr))
        least += order * (1 - get(row.common.interference_free_bmdr))
        room += simd.minimum(get(row.cancelled_headroom), _AMPLE_HEADROOM)
    for i in range(n):
        row = rows[i]
        order = get(layers[i].order)
        doubt = order * (1 - get(row.cancelled_bmdr))
        put(row.doubt_before, _squeezed(before))
        put(row.doubt_after, _squeezed(total - before - doubt))
        put(row.settled_doubt, _squeezed(settled))
        put(row.least_doubt, _squeezed(least))
        put(row.mean_headroom, room / n)
        put(row.worst_doubt_before, worst * 0.5)
        put(row.previous_doubt, previous * 0.5)
        if i > 0:
            put(rows[i - 1].next_doubt, doubt * 0.5)
        put(row.layers_before, i / 4)
        put(row.layers_after, (n - 1 - i) / 4)
        put(row.bits_before, simd.minimum(bits, _MANY_BITS) * 0.125)
        before += doubt
        bits += order
        worst = simd.maximum(worst, doubt)
        previous = doubt


@inline
def _squeezed(doubt: Vec) -> Vec:
    return simd.sqrt(simd.maximum(doubt, 0) * 0.25)
