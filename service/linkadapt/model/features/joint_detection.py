"""Two estimates of what detecting layers together gains, one sample in each SIMD lane.

Layers are numbered as they are detected. `layers` has one record for each of them, and `pairs`
and `posterior` are at least [layers, layers].
"""

from linkadapt.arrays import Record, Records
from linkadapt.channel.batch import decibels
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline
from linkadapt.kernels.simd import Vec
from linkadapt.model.curves.awgn import SYMBOL_ERROR_CURVES
from linkadapt.model.features.lanes import FeatureLanes, get, on_curve, put
from linkadapt.model.features.tree_factors import LayerPair

# A squared distance, in noise powers, beyond which an error no longer counts.
FAR = 10.0
# The errors that a search starts from, in steps along (I, Q). The rest are their quarter turns.
_FIRST_STEPS = ((1.0, 0.0), (1.0, 1.0), (2.0, 0.0), (2.0, 1.0), (2.0, -1.0))
# A soft symbol keeps at least this share of a Gaussian one's error, so its precision is finite.
_LEAST_ERROR_SHARE = 1e-2


class Layer(Record):
    """A layer's constellation, and what the two estimates work on and find."""

    order: FeatureLanes
    half_spacing: FeatureLanes  # between neighbouring amplitudes
    num_levels: FeatureLanes  # on each axis
    per_half_spacing: FeatureLanes  # the inverses of those two, since a division is slow
    per_level: FeatureLanes

    prior_precision: FeatureLanes  # of `soft_cancel`
    column_re: FeatureLanes  # its copy of a column of the posterior covariance
    column_im: FeatureLanes

    steps: FeatureLanes  # of the error that `near_errors` follows: |I| + |Q|
    pulled_re: FeatureLanes  # where the earlier layers' errors pull this layer
    pulled_im: FeatureLanes
    error_sum: FeatureLanes  # the likelihoods of the errors that touch the layer
    step_sum: FeatureLanes  # the same, each weighted by its steps
    noisier_sum: FeatureLanes  # the same as `error_sum`, at twice the noise
    least_distance: FeatureLanes  # squared


class ComplexLanes(Record):
    re: FeatureLanes
    im: FeatureLanes


@inline
def start_cancelling(
    layers: Records[Layer], pairs: Records[LayerPair], posterior: Records[ComplexLanes]
) -> None:
    """From the LMMSE estimate, whose priors are Gaussian with unit power."""
    for i in range(len(layers)):
        put(layers[i].prior_precision, 1.0)
        for j in range(len(layers)):
            put(posterior[i, j].re, get(pairs[i, j].covariance_re))
            put(posterior[i, j].im, get(pairs[i, j].covariance_im))


@inline
def cavity_sinr(layers: Records[Layer], posterior: Records[ComplexLanes], k: int) -> Vec:
    """Layer k's SINR without its own prior: 1 / Cₖₖ − the prior's precision."""
    return simd.clip(1 / get(posterior[k, k].re) - get(layers[k].prior_precision), 0, 1e15)


@inline
def soft_cancel(layers: Records[Layer], posterior: Records[ComplexLanes]) -> None:
    """One sweep of state evolution: each layer's prior narrows by what its constellation tells.

    A change δ of layer k's precision turns the covariance C into C − δ cₖcₖᴴ / (1 + δ Cₖₖ).
    """
    n = len(layers)
    for k in range(n):
        layer = layers[k]
        sinr = cavity_sinr(layers, posterior, k)
        error = on_curve(SYMBOL_ERROR_CURVES, get(layer.order), decibels(sinr))
        error = simd.maximum(error, _LEAST_ERROR_SHARE / (1 + sinr))
        change = simd.maximum(1 / error - sinr, 1) - get(layer.prior_precision)
        put(layer.prior_precision, get(layer.prior_precision) + change)
        kept = 1 / (1 + change * get(posterior[k, k].re))
        for i in range(n):
            put(layers[i].column_re, get(posterior[i, k].re))
            put(layers[i].column_im, get(posterior[i, k].im))
        for i in range(n):
            re = change * kept * get(layers[i].column_re)
            im = change * kept * get(layers[i].column_im)
            for j in range(n):
                entry = posterior[i, j]
                if k in (i, j):  # the same update, in a form that rounds less
                    put(entry.re, kept * get(entry.re))
                    put(entry.im, kept * get(entry.im))
                else:
                    other_re = get(layers[j].column_re)
                    other_im = get(layers[j].column_im)
                    put(entry.re, get(entry.re) - (re * other_re + im * other_im))
                    put(entry.im, get(entry.im) - (im * other_re - re * other_im))


@inline
def near_errors(layers: Records[Layer], pairs: Records[LayerPair], gain: Vec) -> None:
    """A union bound over the symbol errors that the channel hides best.

    Each error starts at one depth of the tree with a small step, and the later layers take the
    step that hides it most (Babai rounding). An error at the squared distance d has the likelihood
    exp(−d). This fills each layer's three sums and its `least_distance`.
    """
    for i in range(len(layers)):
        put(layers[i].error_sum, 0.0)
        put(layers[i].step_sum, 0.0)
        put(layers[i].noisier_sum, 0.0)
        put(layers[i].least_distance, FAR)
    for start in range(len(layers)):
        for first_re, first_im in _FIRST_STEPS:
            distance, possible = _follow(layers, pairs, 1 / gain, start, first_re, first_im)
            root = simd.exp(-0.5 * distance)
            for k in range(start, len(layers)):
                layer = layers[k]
                touched = simd.if_less(0.5, get(layer.steps), possible * root, 0)
                put(layer.error_sum, get(layer.error_sum) + touched * root)
                put(layer.step_sum, get(layer.step_sum) + touched * root * get(layer.steps))
                put(layer.noisier_sum, get(layer.noisier_sum) + touched)
                own_distance = simd.if_less(0, touched, distance, FAR)
                put(layer.least_distance, simd.minimum(get(layer.least_distance), own_distance))


@inline
def _follow(
    layers: Records[Layer],
    pairs: Records[LayerPair],
    per_gain: Vec,
    start: int,
    first_re: float,
    first_im: float,
) -> tuple[Vec, Vec]:
    """Fills `steps` for the error that starts at the layer `start`. Returns its squared distance,
    and the share of symbols from which it stays within the constellations."""
    n = len(layers)
    distance = simd.full(0.0)
    possible = simd.full(1.0)
    for k in range(start, n):
        put(layers[k].pulled_re, 0.0)
        put(layers[k].pulled_im, 0.0)
    for k in range(start, n):
        layer = layers[k]
        re = simd.full(first_re) if k == start else _nearest_steps(get(layer.pulled_re), layer)
        im = simd.full(first_im) if k == start else _nearest_steps(get(layer.pulled_im), layer)
        step = get(layer.half_spacing)
        per_level = get(layer.per_level)
        off_re = re * step - get(layer.pulled_re)
        off_im = im * step - get(layer.pulled_im)
        surprise = (off_re * off_re + off_im * off_im) * get(pairs[k, k].pull_re)
        distance += (surprise - (re * re + im * im) * step * step) * per_gain
        re = simd.absolute(re)
        im = simd.absolute(im)
        possible *= simd.maximum(1 - re * per_level, 0) * simd.maximum(1 - im * per_level, 0)
        possible = simd.if_less(FAR, distance, 0, simd.if_less(possible, 1e-6, 0, possible))
        put(layer.steps, re + im)
        for j in range(k + 1, n):
            later = layers[j]
            pull_re = get(pairs[k, j].pull_re)
            pull_im = get(pairs[k, j].pull_im)
            put(later.pulled_re, get(later.pulled_re) + pull_re * off_re - pull_im * off_im)
            put(later.pulled_im, get(later.pulled_im) + pull_re * off_im + pull_im * off_re)
    return simd.clip(distance, 0, FAR), possible


@inline
def _nearest_steps(wanted: Vec, layer: Layer) -> Vec:
    """How many steps along one axis of the layer's constellation come nearest `wanted`."""
    most = get(layer.num_levels) - 1
    return simd.clip(simd.rint(wanted * get(layer.per_half_spacing)), 0 - most, most)
