"""The tree features that describe the other layers, one sample in each SIMD lane.

`rows` and `layers` have a record for each layer, in the order of detection, and `pairs` is at
least [layers, layers]. Each row's own fields are already filled.
"""

from linkadapt.arrays import Real, Records
from linkadapt.channel.batch import decibels
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import Vec
from linkadapt.model.curves.awgn import BMDR_CURVES
from linkadapt.model.features.joint_detection import Layer
from linkadapt.model.features.lanes import get, on_curve, put
from linkadapt.model.features.tree_factors import LayerPair
from linkadapt.model.features.tree_row import NUM_NEIGHBOURS, TreeRow, headroom


@inline
def put_interference_sums(rows: Records[TreeRow], pairs: Records[LayerPair], i: int) -> None:
    uncancelled = unsettled = earlier = simd.full(0.0)
    for j in range(len(rows)):
        pair = pairs[i, j]
        other = rows[j]
        if j != i:
            uncancelled += get(pair.error_coupling) * (1 - get(other.cancelled_bmdr))
            unsettled += get(pair.channel_coupling) * (1 - get(other.common.closed_form_bmdr))
        if j < i:
            earlier += get(pair.error_coupling)
    put(rows[i].uncancelled_interference, uncancelled)
    put(rows[i].unsettled_interference, unsettled)
    put(rows[i].earlier_interference, earlier)


@inline
def put_neighbour(
    rows: Records[TreeRow],
    layers: Records[Layer],
    pairs: Records[LayerPair],
    i: int,
    j: int,
) -> None:
    """Describes layer j in row i, at the rank that it has in each lane."""
    pair = pairs[i, j]
    other = rows[j]
    own_order = get(layers[i].order)
    order = get(layers[j].order)
    hidden_db = decibels(_hidden_snr(layers, pairs, i, j))
    hidden = get(rows[i].common.interference_free_bmdr) - on_curve(
        BMDR_CURVES, own_order, hidden_db
    )
    channel_correlation = simd.sqrt(get(pair.channel_coupling))
    error_correlation = simd.sqrt(get(pair.error_coupling))
    pair_headroom = headroom(get(pair.pair_snr_db), (own_order + order) * 0.5)
    for rank in range(min(NUM_NEIGHBOURS, len(rows) - 1)):
        neighbour = rows[i].neighbours[rank]
        miss = get(pair.rank) - rank
        _put_unless(miss, neighbour.channel_correlation, channel_correlation)
        _put_unless(miss, neighbour.error_correlation, error_correlation)
        _put_unless(miss, neighbour.pair_headroom, pair_headroom)
        _put_unless(miss, neighbour.alignment, get(pair.phase) * get(pair.channel_coupling))
        _put_unless(miss, neighbour.hidden_bmdr, hidden)
        _put_unless(miss, neighbour.modulation, order * 0.25)
        _put_unless(miss, neighbour.is_earlier, simd.full(1.0 if j < i else -1.0))
        _put_unless(miss, neighbour.closed_form_loss, 1 - get(other.common.closed_form_bmdr))
        _put_unless(miss, neighbour.cancelled_loss, 1 - get(other.cancelled_bmdr))
        _put_unless(miss, neighbour.lmmse_headroom, get(other.lmmse_headroom))
        _put_unless(miss, neighbour.snr_headroom, get(other.snr_headroom))
        _put_unless(miss, neighbour.near_errors, get(other.near_errors))


@inline
def _put_unless(miss: Vec, field: Real, value: Vec) -> None:
    """As `put`, in the lanes where `miss` is 0."""
    put(field, simd.if_equal(miss, 0, value, get(field)))


@inline
def _hidden_snr(layers: Records[Layer], pairs: Records[LayerPair], i: int, j: int) -> Vec:
    """The SNR of a one-step error in layer i when layer j's error e does its best to hide it:
    the least ‖hᵢ − e hⱼ‖² over the steps e of layer j's constellation."""
    re = get(pairs[j, i].gram_re)
    im = get(pairs[j, i].gram_im)
    other = get(pairs[j, j].gram_re)
    step = get(layers[j].half_spacing) / get(layers[i].half_spacing)
    unit = 1 / (step * (other + 1e-12))
    most = get(layers[j].num_levels) - 1
    e_re = simd.clip(simd.rint(re * unit), 0 - most, most) * step
    e_im = simd.clip(simd.rint(im * unit), 0 - most, most) * step
    layer_power = get(pairs[i, i].gram_re)
    return layer_power - 2 * (re * e_re + im * e_im) + other * (e_re * e_re + e_im * e_im)
