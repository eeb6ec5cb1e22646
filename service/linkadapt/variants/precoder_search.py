"""The search through a group's codebooks, by the rate that LMMSE would roughly carry.

One UE at a time tries its whole codebook while the others keep theirs. Its score is the whole
group's rate, so it counts what it costs its partners.
"""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Doubles1D, Ints, Ints1D, Real, Records
from linkadapt.channel.linalg import error_covariance, power
from linkadapt.channel.precoders import MAX_LAYERS_PER_UE, Precoder
from linkadapt.columns import NONE
from linkadapt.kernels.compiler import helper, inline, kernel
from linkadapt.variants.ports import PortChannel, behind_receiver

# These were tuned on UMa, against an exhaustive search.
_GAP = 1.6  # 2 dB from capacity to what a grant carries
_LAST_PASS_SHARE = 0.93  # of the best score of its rank, under which a precoder is not tried again
HEADROOM_BITS = 1.0  # beyond its top MCS, a strong sample makes up for a weak one by this much
_TIE_BREAK = 1e-3  # of the rate beyond the top MCS, so that the strongest of such precoders wins
_STARVED_SHARE = 0.3  # of its score is left to a group for each UE that cannot carry its lowest MCS


class PortUe(NamedTuple):
    first_column: int  # in the `PortChannel`
    num_columns: int
    first_option: int  # in `PortGroup.options`
    num_options: int
    full_power_prbs: float
    least_bits: float  # per resource element and layer, at its lowest MCS
    most_bits: float
    sample_ceiling: float  # the SINR over the gap beyond which a sample adds nothing


class PortGroup(NamedTuple):
    channel: PortChannel
    ues: Records[PortUe]
    options: Ints1D  # the places of each UE's precoders among these:
    precoders: Records[Precoder]


class Layers(NamedTuple):
    """Some UEs' layers on the columns of a `PortChannel`."""

    owners: Ints  # the UE of each
    weights: Complex  # [layers, the owner's columns], with its power


class _Search(NamedTuple):
    group: PortGroup
    num_prbs: int
    samples: Ints
    chosen: Ints  # each UE's option among its own, or NONE until it has one
    # The rest is room.
    partners: Layers
    matrices: Complex  # [7, layers, layers]
    losses: Real  # `behind_receiver`, by the rank of the UE that chooses: [ranks + 1, UEs, 2]
    products: Real  # of 1 + SINR / gap over the layers and samples, [options, UEs]


@kernel
def search_codebooks(
    group: PortGroup, num_prbs: int, num_samples: int, max_layers: int
) -> tuple[Ints1D, Doubles1D]:
    """Each UE's best option among its own, and each option's score over that of the best."""
    ues = group.ues
    size = max(group.channel.gram.shape[1], MAX_LAYERS_PER_UE)
    chosen = np.zeros(len(ues), np.int64)
    shares = np.ones(len(group.options))
    num_open = 0
    for ue in range(len(ues)):
        if ues[ue].num_options > 1:
            chosen[ue] = NONE
            num_open += 1
    samples = np.empty(num_samples, np.int64)
    search = _Search(
        group=group,
        num_prbs=num_prbs,
        samples=samples[: _spread_samples(group.channel.ends, num_prbs, samples)],
        chosen=chosen,
        partners=Layers(
            np.empty(size, np.int64), np.empty((size, MAX_LAYERS_PER_UE), np.complex128)
        ),
        matrices=np.empty((7, size, size), np.complex128),
        losses=np.empty((MAX_LAYERS_PER_UE + 1, len(ues), 2)),
        products=np.empty((len(shares), len(ues))),
    )
    # In the first pass a UE does not know those after it, so the next pass tries everything again.
    for turn in range(1 if num_open == 1 else 3):
        for ue in range(len(ues)):
            if ues[ue].num_options > 1:
                ue_shares = shares[ues[ue].first_option :][: ues[ue].num_options]
                least_share = _LAST_PASS_SHARE if turn == 2 else 0.0
                chosen[ue] = _best_option(search, ue, max_layers, least_share, ue_shares)
    return chosen, shares


@inline
def _spread_samples(ends: Real, num_prbs: int, samples: Ints) -> int:
    """Fills `samples` with those at evenly spaced PRBs, each once. Returns their number."""
    count = sample = 0
    for place in range(len(samples)):
        while ends[sample] < (place + 0.5) * (num_prbs / len(samples)):
            sample += 1
        if count == 0 or samples[count - 1] != sample:
            samples[count] = sample
            count += 1
    return count


@inline
def gain_of(ue: PortUe, num_prbs: int) -> float:
    return min(ue.full_power_prbs / num_prbs, 1.0)


@inline
def add_layers(
    group: PortGroup, ue: int, place: int, num_prbs: int, layers: Layers, count: int
) -> int:
    """Appends those of the UE's precoder at this `place` to the first `count`. Returns their new
    number."""
    precoder = group.precoders[place]
    amplitude = math.sqrt(gain_of(group.ues[ue], num_prbs))
    for layer in range(precoder.rank):
        layers.owners[count + layer] = ue
        for port in range(group.ues[ue].num_columns):
            layers.weights[count + layer, port] = amplitude * precoder.matrix[port, layer]
    return count + precoder.rank


@inline
def with_column(
    group: PortGroup, gram: Complex, layers: Layers, layer: int, column: int
) -> complex:
    """The entry of HᴴH between a layer and a column of the `PortChannel`."""
    ue = group.ues[layers.owners[layer]]
    total = 0j
    for port in range(ue.num_columns):
        total += layers.weights[layer, port].conjugate() * gram[ue.first_column + port, column]
    return total


@helper
def find_layer_gram(
    group: PortGroup, gram: Complex, layers: Layers, count: int, out: Complex
) -> None:
    """HᴴH of the first `count` layers, from that of one sample of the `PortChannel`."""
    for j in range(count):
        ue = group.ues[layers.owners[j]]
        for i in range(j + 1):
            total = 0j
            for port in range(ue.num_columns):
                if layers.weights[j, port] != 0:
                    column = ue.first_column + port
                    total += with_column(group, gram, layers, i, column) * layers.weights[j, port]
            out[j, i] = total.conjugate()
            out[i, j] = total


@inline
def _precoder_of(group: PortGroup, ue: int, option: int) -> Precoder:
    return group.precoders[int(group.options[group.ues[ue].first_option + option])]


@inline
def _best_option(
    search: _Search, ue: int, max_layers: int, least_share: float, shares: Real
) -> int:
    """Renews the UE's `shares`. Those are tried that fit into `max_layers`, or have rank 1, and
    that have `least_share` of the best of their rank."""
    group = search.group
    count = undecided = 0
    for other in range(len(group.ues)):
        if other != ue and search.chosen[other] == NONE:
            undecided += 1
        elif other != ue:
            place = group.options[group.ues[other].first_option + search.chosen[other]]
            count = add_layers(group, other, place, search.num_prbs, search.partners, count)
    max_rank = max(max_layers - count - undecided, 1)
    for option in range(len(shares)):
        rank = _precoder_of(group, ue, option).rank
        best_of_rank = 0.0
        for other in range(len(shares)):
            if _precoder_of(group, ue, other).rank == rank:
                best_of_rank = max(best_of_rank, shares[other])
        is_tried = rank <= max_rank and shares[option] >= least_share * best_of_rank
        search.products[option, :] = 1.0 if is_tried else 0.0
    _find_losses(search, ue, count)
    for sample in search.samples:
        _multiply_in(search, ue, group.channel.gram[sample], count)
    best = 0
    for option in range(len(shares)):
        is_tried = search.products[option, ue] > 0
        shares[option] = _rate(search, ue, option) if is_tried else 0.0
        if shares[option] > shares[best]:
            best = option
    best_score = shares[best]
    for option in range(len(shares)):
        shares[option] /= best_score
    return best


@inline
def _find_losses(search: _Search, ue: int, partner_layers: int) -> None:
    channel = search.group.channel
    ues = search.group.ues
    for other in range(len(ues)):
        partner = ues[other]
        snr = 0.0
        for sample in search.samples:
            for column in range(partner.first_column, partner.first_column + partner.num_columns):
                snr += channel.gram[sample, column, column].real
        snr *= gain_of(partner, search.num_prbs)
        snr /= len(search.samples) * partner.num_columns * channel.num_antennas
        for rank in range(1, ues[ue].num_columns + 1):
            layer_snr = snr / _rank_of(search, other, ue, rank) if partner.num_options > 1 else snr
            search.losses[rank, other, 0], search.losses[rank, other, 1] = behind_receiver(
                channel, partner.first_column, search.num_prbs, partner_layers + rank, layer_snr
            )


@inline
def _rank_of(search: _Search, other: int, ue: int, rank: int) -> int:
    """Of the `other` UE, while this one tries this `rank`."""
    if other == ue:
        return rank
    return _precoder_of(search.group, other, max(search.chosen[other], 0)).rank


@inline
def _multiply_in(search: _Search, ue: int, gram: Complex, count: int) -> None:
    """Multiplies `search.products` by 1 + SINR / gap of each layer, on one sample. The UE's
    partners have `count` layers.

    With A the partners' error covariance if they were alone, and X their cross-Gram with the UE's
    ports, those ports keep the Gram matrix R − XᴴAX. A precoder W then has the error covariance
    C = (Wᴴ (R − XᴴAX) W + I)⁻¹, and the partners A + AXW C (AXW)ᴴ.
    """
    group = search.group
    partners = search.partners
    room = search.matrices
    alone = room[0]  # A
    cross = room[1]  # X
    leaked = room[2]  # AX
    kept = room[3]  # R − XᴴAX
    turned = room[4]
    small = room[5]
    covariance = room[6]
    first = group.ues[ue].first_column
    ports = group.ues[ue].num_columns
    gain = gain_of(group.ues[ue], search.num_prbs)
    find_layer_gram(group, gram, partners, count, small)
    error_covariance(small, count, alone)
    for i in range(count):
        for a in range(ports):
            cross[i, a] = math.sqrt(gain) * with_column(group, gram, partners, i, first + a)
    for a in range(ports):
        for i in range(count):
            leaked[i, a] = 0
            for j in range(count):
                leaked[i, a] += alone[i, j] * cross[j, a]
        for b in range(ports):
            kept[b, a] = gain * gram[first + b, first + a]
            for i in range(count):
                kept[b, a] -= cross[i, b].conjugate() * leaked[i, a]
    for option in range(group.ues[ue].num_options):
        products = search.products[option]
        precoder = _precoder_of(group, ue, option)
        if products[ue] == 0:
            continue
        rank = precoder.rank
        losses = search.losses[precoder.rank]
        _times_precoder(kept, ports, ports, precoder, turned)
        for a in range(rank):
            for b in range(rank):
                small[a, b] = 0
                for port in range(ports):
                    small[a, b] += precoder.matrix[port, a].conjugate() * turned[port, b]
        error_covariance(small, rank, covariance)
        for a in range(rank):
            products[ue] *= _one_plus(covariance[a, a].real, losses[ue], group.ues[ue])
        _times_precoder(leaked, count, ports, precoder, turned)
        for i in range(count):
            error = alone[i, i].real
            owner = partners.owners[i]
            for a in range(rank):
                error += power(turned[i, a]) * covariance[a, a].real
                for b in range(a):
                    error += 2 * (turned[i, a] * covariance[a, b] * turned[i, b].conjugate()).real
            products[owner] *= _one_plus(error, losses[owner], group.ues[owner])


@inline
def _times_precoder(
    matrix: Complex, rows: int, ports: int, precoder: Precoder, out: Complex
) -> None:
    for row in range(rows):
        for layer in range(precoder.rank):
            total = 0j
            for port in range(ports):
                total += matrix[row, port] * precoder.matrix[port, layer]
            out[row, layer] = total


@inline
def _one_plus(error: float, loss: Real, ue: PortUe) -> float:
    """1 + SINR / gap, for an LMMSE error and the pair of `behind_receiver`."""
    error = min(max(error, 1e-12), 1.0)
    sinr = (1 - error) / (loss[0] * error + loss[1] * (1 - error))
    return float(1 + min(sinr / _GAP, ue.sample_ceiling + _TIE_BREAK * min(sinr, 1e5)))


@inline
def _rate(search: _Search, ue: int, option: int) -> float:
    """The group's, in bits per resource element. It is above 0."""
    own_rank = _precoder_of(search.group, ue, option).rank
    total = 0.0
    starved = 0
    for other in range(len(search.group.ues)):
        if other == ue or search.chosen[other] != NONE:
            partner = search.group.ues[other]
            rank = _rank_of(search, other, ue, own_rank)
            bits = math.log2(search.products[option, other]) / (len(search.samples) * rank)
            total += rank * min(bits, partner.most_bits + _TIE_BREAK * bits)
            starved += bits < partner.least_bits
    return (total + 1e-9) * _STARVED_SHARE**starved
