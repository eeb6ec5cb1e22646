"""What a group is roughly worth: its UEs' weighted bits, with no predictor and no search.

Each UE's SINR is that of LMMSE on a few samples, behind the receiver's losses, plus its budget. Its
bits are Shannon's, at a gap and after the margin of its target.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Real, Record, Records, Singles1D
from linkadapt.channel import blocks
from linkadapt.channel.batch import DB_PER_NAT
from linkadapt.channel.blocks import Block
from linkadapt.channel.estimate import MAX_LAYERS
from linkadapt.channel.estimation_error import ReceiverLaw, floor_share, pilot_noise, pilots_of
from linkadapt.channel.precoding import power_gain
from linkadapt.columns import NONE, GroupRow, UeRow
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.complex_lanes import WIDTH, across, full, put
from linkadapt.learning.ageing import ageing_of
from linkadapt.learning.context import MAX_SPREAD, change_of
from linkadapt.learning.estimates import overlap_of, share_left
from linkadapt.learning.outlines import Outline
from linkadapt.learning.pusch import Pusch, power_db
from linkadapt.model.tuning import Tuning
from linkadapt.nr.tbs import MAX_PRBS, allows_transform_precoding
from linkadapt.planner.options import Option, SampledChannels, flat_snr_db, samples_of, snr_db_of

IMPOSSIBLE = -math.inf
CACHED_PAIRS = 4096  # of columns
_MOST_SAMPLES = 2 * WIDTH  # of one part. With fewer, the search finds the groups that they flatter.
# The MCS tables carry this share of the capacity at this gap, with half a step of theirs.
_CAPACITY_SHARE = 0.9
_GAP_DB = 1.5
_SHORT_BLOCK_DB = 12.0  # over √(information bits), is what a short code block loses, by the table
_ESTIMATE_STD_DB = 0.3
_JOINT_SHARE = 0.6  # of what LMMSE lacks of the sum capacity, which a non-linear detector wins back
_ZERO_FORCING_LOADING = 0.05
_LEAST_ERROR = 1e-12
# A modulation has no use for the peaks of a channel. So the effective SINR lies this far from that
# of the mean capacity towards that of the mean error.
_MEAN_ERROR_SHARE = 0.3
_BUFFER_ROOM = 1.25  # A buffer gets so much more than these estimates say, if PRBs are to spare.
_SPARE_WORTH = 0.05  # of such a bit
# Bits for each resource element and layer, above which a UE's modulation is the next higher one.
_ORDER_EDGES = (1.33, 2.57, 5.33)
# By a number of PRBs: the most, up to that, which transform precoding allows.
_PRECODED_PRBS = np.maximum.accumulate(
    [prbs if prbs and allows_transform_precoding(prbs) else 0 for prbs in range(MAX_PRBS + 1)]
)


class Limits(Record):
    """Of one plan."""

    linear_layers: int = 0  # the most of a group behind a linear detector,
    nonlinear_layers: int = 0  # and behind any other. 0 if there is none.
    nonlinear_prbs: int = 0
    max_grants: int = 0
    is_zero_forcing: bool = False
    common_order: bool = False
    # The search fills these: what a retransmission is worth beside any new block, and what a PRB
    # costs, which only breaks ties.
    resent_worth: float = 0.0
    prb_cost: float = 0.0


class Part(Record):
    """Some PRBs of a plan, with the options that share them. It is unused if it has no PRBs."""

    start_prb: int  # counted from the allocation's first
    end_prb: int
    num_members: int
    members: Annotated[Ints, (np.int16, (MAX_LAYERS,))]
    may_be_nonlinear: bool
    # `assess` fills these.
    num_prbs: int  # that its grants take, from its first
    is_nonlinear: bool
    worth: float


class Problem(NamedTuple):
    band: Records[GroupRow]  # one row, with the plan's PRBs
    limits: Records[Limits]  # an array of one
    options: Records[Option]
    ues: Records[UeRow]  # these two by option
    outlines: Records[Outline]
    channels: SampledChannels
    covariances: Singles1D  # as in `ChannelSources`
    receiver: ReceiverLaw
    tuning: Records[Tuning]


class Member(Record):
    """One option in a part."""

    amplitude: float  # that its limited power leaves it
    snr: float  # of one layer then, over all antennas
    noise: float  # these two as in `find_efficiencies`
    distortion: float
    efficiency: float


class Layer(Record):
    """One in a part, behind a linear detector."""

    error_product: float  # of 1 / (1 + SINR) over the samples
    error_sum: float
    nats: float  # ln(1 + its effective SINR)


class Room(NamedTuple):
    pairs: Ints  # the two columns that each entry below is for, or NONE, [CACHED_PAIRS]
    grams: Complex  # hᵢᴴhⱼ, [CACHED_PAIRS, samples]
    overlaps: Real  # of their long-term covariances, [CACHED_PAIRS]
    block: Block
    layers: Records[Layer]
    members: Records[Member]
    puschs: Records[Pusch]  # an array of one


@helper
def assess(problem: Problem, part: Part, room: Room) -> None:
    part.is_nonlinear = False
    part.num_prbs = _usable_prbs(problem, part)
    part.worth = IMPOSSIBLE if part.num_members else 0.0
    if part.num_prbs == 0 or not _finds_detector(problem, part):
        return
    find_efficiencies(problem, part, room)
    limits = problem.limits[0]
    most_efficiency = _common_ceiling(problem, part, room) if limits.common_order else math.inf
    part.worth = -limits.prb_cost * part.num_prbs
    for place in range(part.num_members):
        option = problem.options[part.members[place]]
        ue = problem.ues[part.members[place]]
        symbols = ue.num_layers * (
            part.num_prbs * problem.band[0].data_res_per_prb - ue.reserved_res
        )
        efficiency = min(room.members[place].efficiency, option.most_efficiency, most_efficiency)
        if ue.harq_history != NONE:
            part.worth += limits.resent_worth * (
                1 + min(efficiency * symbols / option.missing_bits, 1)
            )
            continue
        # Below its lowest MCS a UE soon delivers nothing.
        bits = symbols * efficiency * min(efficiency / option.least_efficiency, 1.0) ** 2
        spare_bits = min(bits, _BUFFER_ROOM * ue.buffer_bits) - min(bits, ue.buffer_bits)
        part.worth += option.weight * (min(bits, ue.buffer_bits) + _SPARE_WORTH * spare_bits)


@inline
def _usable_prbs(problem: Problem, part: Part) -> int:
    """0 if its members cannot share any."""
    num_prbs = part.end_prb - part.start_prb if part.num_members else 0
    fixed_prbs = reserved_res = 0
    is_precoded = False
    for place in range(part.num_members):
        option = problem.options[part.members[place]]
        ue = problem.ues[part.members[place]]
        has_other_size = option.fixed_prbs and fixed_prbs not in (0, option.fixed_prbs)
        is_crowded = option.is_alone and part.num_members > 1
        if part.start_prb < option.start_prb or has_other_size or is_crowded:
            return 0
        num_prbs = min(num_prbs, max(option.end_prb - part.start_prb, 0))
        fixed_prbs = max(fixed_prbs, option.fixed_prbs)
        reserved_res = max(reserved_res, ue.reserved_res)
        is_precoded |= ue.transform_precoding
    if fixed_prbs:
        num_prbs = min(num_prbs, fixed_prbs)
    if is_precoded:
        num_prbs = int(_PRECODED_PRBS[num_prbs])
    has_data = num_prbs * problem.band[0].data_res_per_prb > reserved_res
    return num_prbs if has_data and num_prbs >= fixed_prbs else 0


@inline
def _finds_detector(problem: Problem, part: Part) -> bool:
    """Also tells the part whether that is a non-linear one."""
    limits = problem.limits[0]
    layers = 0
    shared_orders = -1
    may_be_nonlinear = part.may_be_nonlinear
    for place in range(part.num_members):
        layers += problem.ues[part.members[place]].num_layers
        shared_orders &= problem.options[part.members[place]].order_indices
        may_be_nonlinear &= not problem.ues[part.members[place]].transform_precoding
    is_of_use = layers > 1 or limits.linear_layers == 0
    part.is_nonlinear = may_be_nonlinear and is_of_use and layers <= limits.nonlinear_layers
    has_detector = part.is_nonlinear or layers <= limits.linear_layers
    return has_detector and (shared_orders != 0 or not limits.common_order)


@helper
def find_efficiencies(problem: Problem, part: Part, room: Room) -> None:
    """Fills each member's bits for each resource element and layer, whatever its MCS table has.

    The receiver's own estimate turns a layer's SINR s into 1 / (noise / s + distortion).
    """
    band = problem.band[0]
    first, end = samples_of(part.start_prb, part.start_prb + part.num_prbs, band.num_prbs)
    layers = _describe_members(problem, part, room)
    joint_nats = _find_nats(problem, part, first, end, layers, room)
    layer = 0
    for place in range(part.num_members):
        index = part.members[place]
        member = room.members[place]
        num_layers = problem.ues[index].num_layers
        nats = joint_nats
        for _ in range(num_layers):
            nats += room.layers[layer].nats / num_layers
            layer += 1
        snr_db = flat_snr_db(problem.channels.cumulative_nats[index], first, end)
        limited_db = snr_db + power_db(problem.ues[index].full_power_prbs, part.num_prbs)
        sinr = max(math.expm1(nats), 1e-9)
        sinr_db = min(-DB_PER_NAT * math.log(member.noise / sinr + member.distortion), limited_db)
        shape = room.puschs[0].shape
        shape.subband_db = snr_db - problem.options[index].snr_db
        shape.share_db = min(snr_db_of(nats) - limited_db, 0.0)
        usable_db = sinr_db + _budget_db(problem, part, place, layers, room) - _GAP_DB
        symbols = num_layers * part.num_prbs * band.data_res_per_prb
        usable_db -= _SHORT_BLOCK_DB / math.sqrt(symbols * max(nats, 0.1))
        member.efficiency = _CAPACITY_SHARE * math.log2(1 + math.exp(usable_db / DB_PER_NAT))


@inline
def _describe_members(problem: Problem, part: Part, room: Room) -> int:
    """Returns their layers."""
    receiver = problem.receiver
    pilots = pilots_of(problem.band[0], part.num_prbs)
    layers = 0
    for place in range(part.num_members):
        layers += problem.ues[part.members[place]].num_layers
    shared_noise = receiver.noise_rise
    for place in range(part.num_members):
        option = problem.options[part.members[place]]
        ue = problem.ues[part.members[place]]
        member = room.members[place]
        gain = power_gain(ue, part.num_prbs)
        member.amplitude = math.sqrt(gain)
        member.snr = gain * math.exp(option.snr_db / DB_PER_NAT)
        member.noise = 1.0
        member.distortion = 0.0
        if not problem.channels.puschs[part.members[place]].has_estimate:
            return layers  # It is alone, and its measured SINR has those losses in it.
        snr = member.snr / option.num_antennas
        noise = receiver.noise_rise * pilot_noise(receiver, pilots, snr, option.selectivity)
        floor = floor_share(receiver, pilots, option.selectivity, layers)
        shared_noise += ue.num_layers * (noise + floor * snr)
        member.noise = (noise + gain * option.estimate_noise) / snr
        member.distortion = floor + receiver.distortion
    for place in range(part.num_members):
        room.members[place].noise += shared_noise
    return layers


@inline
def _find_nats(
    problem: Problem, part: Part, first: int, end: int, layers: int, room: Room
) -> float:
    """Fills `room.layers` from some of these samples. Returns the nats that a non-linear detector
    adds to each."""
    is_zero_forcing = problem.limits[0].is_zero_forcing and not part.is_nonlinear
    loading = _ZERO_FORCING_LOADING if is_zero_forcing else 1.0
    stride = -(-(end - first) // _MOST_SAMPLES)
    count = -(-(end - first) // stride)
    sum_nats = 0.0
    for layer in range(layers):
        room.layers[layer].error_product = 1.0
        room.layers[layer].error_sum = 0.0
    for done in range(0, count, WIDTH):
        lanes = min(count - done, WIDTH)
        _load_grams(problem, part, slice(first + done * stride, end, stride), room)
        determinants = blocks.invert(room.block, layers, full(loading))
        for layer in range(layers):
            for lane in range(lanes):
                error = max(room.block[layer, layer].re[lane], _LEAST_ERROR)
                if is_zero_forcing:
                    error = min(error / (1 + (1 - loading) * error), 1.0)
                room.layers[layer].error_product *= error
                room.layers[layer].error_sum += error
        if part.is_nonlinear:
            put(room.block[0, 0], determinants)
            product = 1.0
            for lane in range(lanes):
                product *= max(room.block[0, 0].re[lane], _LEAST_ERROR**3)
            sum_nats -= math.log(product) / count
    linear_nats = 0.0
    for layer in range(layers):
        own = room.layers[layer]
        own.nats = -math.log(own.error_product) / count
        linear_nats += own.nats
        own.nats -= _MEAN_ERROR_SHARE * (own.nats + math.log(own.error_sum / count))
    return _JOINT_SHARE * max(sum_nats - linear_nats, 0.0) / layers


@inline
def _load_grams(problem: Problem, part: Part, samples: slice, room: Room) -> None:
    """Fills `room.block` with the part's HᴴH on the first WIDTH of these samples."""
    row = 0
    for place in range(part.num_members):
        for column in _columns_of(problem, part.members[place]):
            other_row = 0
            for other in range(place + 1):
                scale = room.members[place].amplitude * room.members[other].amplitude
                for other_column in _columns_of(problem, part.members[other]):
                    if other_row <= row:
                        pair = _pair(problem, part, place, other, column, other_column, room)
                        entry = across(room.grams[pair, samples]) * scale
                        blocks.put_both(room.block, row, other_row, entry)
                    other_row += 1
            row += 1


@inline
def _columns_of(problem: Problem, index: int) -> range:
    first_column = problem.options[index].first_column
    return range(first_column, first_column + problem.ues[index].num_layers)


@inline
def _pair(
    problem: Problem, part: Part, place: int, other: int, column: int, other_column: int, room: Room
) -> int:
    """The entry of the cache for two columns of the members at these places."""
    h = problem.channels.h
    key = column * len(h) + other_column
    entry = key % CACHED_PAIRS
    if room.pairs[entry] != key:
        room.pairs[entry] = key
        _multiply(h[column], h[other_column], room.grams[entry])
        ue = problem.ues[part.members[place]]
        partner = problem.ues[part.members[other]]
        antennas = problem.options[part.members[place]].num_antennas
        room.overlaps[entry] = overlap_of(ue, partner, problem.covariances, antennas)
    return entry


@helper
def _multiply(left: Complex, right: Complex, out: Complex) -> None:
    """[antennas, samples] twice, to [samples]."""
    for sample in range(len(out)):
        out[sample] = 0
    for antenna in range(len(left)):
        for sample in range(len(out)):
            out[sample] += left[antenna, sample].conjugate() * right[antenna, sample]


@inline
def _budget_db(problem: Problem, part: Part, place: int, layers: int, room: Room) -> float:
    """A member's forecast, context and outer loop, less what its target keeps in hand.
    The room's `SrsShape` has its subband and its share."""
    index = part.members[place]
    outline = problem.outlines[index]
    _add_partners(problem, part, place, room)
    ageing = ageing_of(room.puschs[0], problem.tuning[0].ageing)
    start_prb = problem.band[0].start_prb + part.start_prb
    shift_db = outline.shift_db + ageing.mean_db
    shift_db += change_of(outline.sinr_changes, layers, start_prb, part.num_prbs)
    spread = change_of(outline.spread_changes, layers, start_prb, part.num_prbs)
    variance = outline.std_db**2 * math.exp(2 * min(spread, MAX_SPREAD)) + _ESTIMATE_STD_DB**2
    if not outline.is_measured:
        variance += ageing.std_db**2
    return float(shift_db - problem.options[index].caution * math.sqrt(variance))


@inline
def _add_partners(problem: Problem, part: Part, place: int, room: Room) -> None:
    """Completes the room's `SrsShape` for a member, as `learning.estimates` would."""
    index = part.members[place]
    option = problem.options[index]
    shape = room.puschs[0].shape
    shape.own_ageing = problem.channels.puschs[index].shape.own_ageing
    shape.other_prbs_share = 1 - part.num_prbs / (option.end_prb - option.start_prb)
    left = 1.0
    all_overlaps = partner_ageing = 0.0
    for other in range(part.num_members):
        partner = part.members[other]
        layers = problem.ues[partner].num_layers - (other == place)
        if layers == 0:
            continue
        later = max(place, other)
        earlier = min(place, other)
        column = problem.options[part.members[later]].first_column
        other_column = problem.options[part.members[earlier]].first_column
        overlap = room.overlaps[_pair(problem, part, later, earlier, column, other_column, room)]
        overlap *= room.members[other].snr / (1 + room.members[other].snr)
        for _ in range(layers):
            left *= share_left(overlap)
        partner_ageing += layers * overlap * problem.channels.puschs[partner].shape.own_ageing
        all_overlaps += layers * overlap
    shape.overlap_db = DB_PER_NAT * math.log(left)
    shape.partner_ageing = partner_ageing / all_overlaps if all_overlaps else 0.0


@inline
def _common_ceiling(problem: Problem, part: Part, room: Room) -> float:
    """The most that any member carries on the modulation of the weakest, or of the one whose
    buffer is smallest."""
    weakest = math.inf
    for place in range(part.num_members):
        ue = problem.ues[part.members[place]]
        symbols = ue.num_layers * part.num_prbs * problem.band[0].data_res_per_prb
        weakest = min(weakest, room.members[place].efficiency, ue.buffer_bits / symbols)
    for edge in _ORDER_EDGES:
        if weakest < edge:
            return edge
    return math.inf
