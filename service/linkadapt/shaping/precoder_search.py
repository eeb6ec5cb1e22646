"""The search through a group's codebooks, by the rate that LMMSE would roughly carry.

One UE at a time tries its whole codebook while the others keep theirs. Its score is the whole
group's rate, so it counts what it costs its partners.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import (
    Complex,
    Flags,
    Ints,
    Real,
    Record,
    Records,
)
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.channel.linalg import error_covariance, power
from linkadapt.kernels.compiler import inline, kernel, one_type_kernel
from linkadapt.request.constraints import MAX_LAYERS_PER_UE
from linkadapt.shaping.ports import PortChannel, behind_receiver

# These were tuned on UMa, against an exhaustive search.
_GAP = 1.6  # 2 dB from capacity to what a grant carries
_LAST_PASS_SHARE = 0.93  # of the best score of its rank, under which a precoder is not tried again
HEADROOM_BITS = 1.0  # beyond its top MCS, a strong sample makes up for a weak one by this much
_TIE_BREAK = 1e-3  # of the rate beyond the top MCS, so that the strongest of such precoders wins
_STARVED_SHARE = 0.3  # of its score is left to a group for each UE that cannot carry its lowest MCS
_SIZE = MAX_LAYERS_PER_UE


class Option(Record):
    tpmi: int
    rank: int
    matrix: Annotated[Complex, (np.complex128, (_SIZE, _SIZE))]  # [ports, layers], padded with 0


class Chooser(NamedTuple):
    """One UE of the group."""

    first_column: int
    num_columns: int
    first_option: int
    num_options: int
    gain: float  # of its power
    least_bits: float  # per resource element and layer, at its lowest MCS
    most_bits: float
    sample_ceiling: float  # the SINR over the gap beyond which a sample adds nothing


class _Group(NamedTuple):
    ports: PortChannel
    samples: Ints
    ues: Records[Chooser]
    options: Records[Option]
    chosen: Ints  # each UE's, among its own; −1 until it has one
    num_prbs: int


@one_type_kernel
def search(
    ports: PortChannel,
    samples: Ints,
    ues: Records[Chooser],
    options: Records[Option],
    num_prbs: int,
    max_layers: int,
) -> tuple[Ints, Real]:
    """Each UE's best option, and each option's score over that of the best."""
    chosen, shares, open_ues = np.zeros(len(ues), np.int64), np.ones(len(options)), 0
    for ue in range(len(ues)):
        chosen[ue], open_ues = -(ues[ue].num_options > 1), open_ues + (ues[ue].num_options > 1)
    group = _Group(ports, samples, ues, options, chosen, num_prbs)
    # In the first pass a UE does not know those after it, so the next pass tries everything again.
    for turn in range(1 if open_ues == 1 else 3):
        for ue in range(len(ues)):
            own = shares[ues[ue].first_option :][: ues[ue].num_options]
            if len(own) > 1:
                _score_options(group, ue, max_layers, _LAST_PASS_SHARE * (turn == 2), own)
                chosen[ue] = own.argmax()
    return chosen, shares


@kernel
def _score_options(
    group: _Group, ue: int, max_layers: int, least_share: float, shares: Real
) -> None:
    """Renews those of the UE's `shares` that have `least_share` of the best of their rank."""
    ues, own = group.ues, group.ues[ue]
    options, owners = group.options[own.first_option :], np.empty(MAX_LAYERS, np.int64)
    weights, taken = _partners(group, ue, owners)
    is_tried = np.empty(len(shares), np.bool_)
    best_of_rank = np.zeros(_SIZE + 1)
    for option in range(len(shares)):
        best_of_rank[options[option].rank] = max(best_of_rank[options[option].rank], shares[option])
    for option in range(len(shares)):
        rank = options[option].rank
        is_tried[option] = taken + rank <= max_layers or option == 0
        is_tried[option] &= shares[option] >= least_share * best_of_rank[rank]
    losses = _losses(group, ue, len(weights))
    products = np.ones((len(shares), len(ues)))
    for sample in group.samples:
        _multiply_in(
            group, ue, group.ports.gram[sample], weights, owners, is_tried, losses, products
        )
    for option in range(len(shares)):
        shares[option] = _rate(group, ue, options[option].rank, products[option]) * is_tried[option]
    shares /= shares.max()


@kernel
def _partners(group: _Group, ue: int, owners: Ints) -> tuple[Complex, int]:
    """The other UEs' layers as weights [layers, columns], whose UEs it leaves in `owners`. Also the
    layers that they take, with one for each that has not chosen yet."""
    weights, count, waiting = np.zeros((MAX_LAYERS, group.ports.gram.shape[1]), np.complex128), 0, 0
    for other in range(len(group.ues)):
        partner = group.ues[other]
        if other == ue or group.chosen[other] < 0:
            waiting += other != ue
            continue
        option = group.options[partner.first_option + group.chosen[other]]
        for layer in range(option.rank):
            for port in range(partner.num_columns):
                weight = math.sqrt(partner.gain) * option.matrix[port, layer]
                weights[count, partner.first_column + port] = weight
            owners[count], count = other, count + 1
    return weights[:count], count + waiting


@kernel
def _losses(group: _Group, ue: int, partner_layers: int) -> Real:
    """`behind_receiver` for each UE, by the rank of this one: [ranks + 1, UEs, 2]."""
    ports, losses = group.ports, np.empty((_SIZE + 1, len(group.ues), 2))
    for other in range(len(group.ues)):
        own, snr = group.ues[other], 0.0
        for sample in group.samples:
            for column in range(own.first_column, own.first_column + own.num_columns):
                snr += own.gain * ports.gram[sample, column, column].real
        snr /= len(group.samples) * own.num_columns * ports.num_antennas
        for rank in range(1, _SIZE + 1):
            layer_snr = snr / _rank_of(group, other, ue, rank) if own.num_options > 1 else snr
            losses[rank, other, 0], losses[rank, other, 1] = behind_receiver(
                ports, own.first_column, group.num_prbs, partner_layers + rank, layer_snr
            )
    return losses


@inline
def _rank_of(group: _Group, other: int, ue: int, own_rank: int) -> int:
    if other == ue:
        return own_rank
    return group.options[group.ues[other].first_option + max(group.chosen[other], 0)].rank


@kernel
def _multiply_in(
    group: _Group,
    ue: int,
    gram: Complex,
    weights: Complex,
    owners: Ints,
    is_tried: Flags,
    losses: Real,
    products: Real,
) -> None:
    """Multiplies `products` [options, UEs] by 1 + SINR / gap of each layer, on one sample.

    With A the partners' error covariance if they were alone, and X their cross-Gram with the UE's
    ports, those ports keep the Gram matrix R − XᴴAX. A precoder W then has the error covariance
    C = (Wᴴ (R − XᴴAX) W + I)⁻¹, and the partners A + AXW C (AXW)ᴴ.
    """
    own, count = group.ues[ue], len(weights)
    first, ports = own.first_column, own.num_columns
    work = np.zeros((7, max(count, _SIZE), max(count, _SIZE)), np.complex128)
    theirs, alone, leaked, kept, turned, small, covariance = (
        work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    )  # fmt: skip
    cross = np.zeros((count, len(gram)), np.complex128)
    for i in range(count):
        partner = group.ues[owners[i]]
        for k in range(partner.first_column, partner.first_column + partner.num_columns):
            for column in range(len(gram)):
                cross[i, column] += weights[i, k].conjugate() * gram[k, column]
        for j in range(count):
            for column in range(len(gram)):
                theirs[i, j] += cross[i, column] * weights[j, column]
    error_covariance(theirs, count, alone)
    for a in range(ports):
        for i in range(count):
            for j in range(count):
                leaked[i, a] += alone[i, j] * cross[j, first + a] * math.sqrt(own.gain)
        for b in range(ports):
            kept[b, a] = own.gain * gram[first + b, first + a]
            for i in range(count):
                kept[b, a] -= cross[i, first + b].conjugate() * leaked[i, a] * math.sqrt(own.gain)
    for index in range(len(is_tried)):
        if not is_tried[index]:
            continue
        option = group.options[own.first_option + index]
        rank, loss = option.rank, losses[option.rank]
        _times_precoder(kept, ports, ports, option, turned)
        for a in range(rank):
            for b in range(rank):
                small[a, b] = 0
                for port in range(ports):
                    small[a, b] += option.matrix[port, a].conjugate() * turned[port, b]
        error_covariance(small, rank, covariance)
        for a in range(rank):
            products[index, ue] *= _one_plus(covariance[a, a].real, loss[ue], own)
        _times_precoder(leaked, count, ports, option, turned)
        for i in range(count):
            error = alone[i, i].real
            for a in range(rank):
                error += power(turned[i, a]) * covariance[a, a].real
                for b in range(a):
                    error += 2 * (turned[i, a] * covariance[a, b] * turned[i, b].conjugate()).real
            products[index, owners[i]] *= _one_plus(error, loss[owners[i]], group.ues[owners[i]])


@inline
def _times_precoder(matrix: Complex, rows: int, ports: int, option: Option, out: Complex) -> None:
    for row in range(rows):
        for layer in range(option.rank):
            total = 0j
            for port in range(ports):
                total += matrix[row, port] * option.matrix[port, layer]
            out[row, layer] = total


@inline
def _one_plus(error: float, loss: Real, ue: Chooser) -> float:
    """1 + SINR / gap, for an LMMSE error and the pair of `behind_receiver`."""
    error = min(max(error, 1e-12), 1.0)
    sinr = (1 - error) / (loss[0] * error + loss[1] * (1 - error))
    return float(1 + min(sinr / _GAP, ue.sample_ceiling + _TIE_BREAK * min(sinr, 1e5)))


@inline
def _rate(group: _Group, ue: int, own_rank: int, products: Real) -> float:
    """The group's, in bits per resource element. It is above 0."""
    total, starved = 0.0, 0
    for other in range(len(group.ues)):
        if other == ue or group.chosen[other] >= 0:
            partner, rank = group.ues[other], _rank_of(group, other, ue, own_rank)
            bits = math.log2(products[other]) / (len(group.samples) * rank)
            total += rank * min(bits, partner.most_bits + _TIE_BREAK * bits)
            starved += bits < partner.least_bits
    return (total + 1e-9) * _STARVED_SHARE**starved
