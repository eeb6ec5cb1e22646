"""What a UE would roughly carry on each number of PRBs, to tell which sizes are worth a decision.

Fewer PRBs concentrate a limited power, so the bits rise and fall like a saw: each MCS has a widest
allocation that still meets its target. Real decisions calibrate these curves as they come.
"""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Ints, Real, Records
from linkadapt.caching import cached_by_owner
from linkadapt.channel.linalg import error_covariance
from linkadapt.decision.block_sizes import tbs_by_size
from linkadapt.decision.candidates import CandidateCache, UeConstraints
from linkadapt.decision.grants import GrantRecord
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import kernel, one_type_kernel
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.awgn import AwgnCurves, snr_db_at
from linkadapt.nr.segmentation import MAX_INFO_BITS
from linkadapt.nr.tbs import Allocation
from linkadapt.shaping.ports import PortChannel, behind_receiver

MET_BITS = 1e8  # what a target that is met is worth: more than any group carries
_CACHED = 64  # of about 130 kB each
_SHORT_BLOCK_DB = 12.0  # over √(information bits), is what a short code block loses, by the table
_MAX_MISS_DB = 6.0  # a margin that is larger than the BMDR tells no more
_JUST_SHORT_DB = 0.01
_RESEND_GAP_DB = 2.0  # from capacity to a retransmission's target


class Demands(NamedTuple):
    """Of one UE, [PRBs + 1, MCS candidates]."""

    tbs_bits: Real
    needed_db: Real  # the effective SINR that meets the target
    mcs_indices: Ints  # [MCS candidates]


@cached_by_owner(_CACHED)
def first_demands(cache: CandidateCache, widest: Allocation, ue: UeConstraints) -> Demands:
    """The table gives the needs at the widest allocation. Shorter blocks need a little more."""
    own = cache.for_ue(widest, ue)
    tbs_bits = tbs_by_size(cache.mcs_rows[ue.table], widest.data_res_per_prb, ue.num_layers)
    tbs_bits = np.array(tbs_bits[: widest.num_prbs + 1, own["mcs_index"]], order="C")
    short_db = _SHORT_BLOCK_DB / np.sqrt(np.minimum(tbs_bits + 16, MAX_INFO_BITS[1]))
    needed_db = own["threshold_db"] + own["target_probit"] * own["width_db"]
    data_res = np.arange(len(tbs_bits))[:, None] * widest.data_res_per_prb
    reserved_db = 10 * np.log10(np.maximum(data_res, 1) / np.maximum(data_res - ue.reserved_res, 1))
    extra_db = short_db + reserved_db
    return Demands(tbs_bits, needed_db + extra_db - extra_db[-1], own["mcs_index"].copy())


def resend_demands(
    widest: Allocation, ue: UeConstraints, tbs_bits: int, missing_bits: float
) -> Demands:
    data_res = np.arange(widest.num_prbs + 1) * widest.data_res_per_prb - ue.reserved_res
    bits = np.minimum(missing_bits / (np.maximum(data_res, 1) * ue.num_layers), 30)[:, None]
    needed_db = 10 * np.log10(2**bits - 1) + _RESEND_GAP_DB
    return Demands(np.full(needed_db.shape, float(tbs_bits)), needed_db, np.zeros(1, np.int64))


@one_type_kernel
def sinrs_by_size(
    ports: PortChannel, weights: Complex, layer_starts: Ints, full_power_prbs: Real, near_prbs: int
) -> Real:
    """Each UE's SINR in dB, [UEs, PRBs + 1]: that of the flat channel with the same capacity.

    `weights` [layers, columns] are the precoders, and UE u's layers start at `layer_starts[u]`. The
    interference is taken as it is on `near_prbs`.
    """
    gains = np.minimum(full_power_prbs / near_prbs, 1.0)
    sinrs, snrs = _sample_sinrs(ports, weights, layer_starts, gains)
    out_db, ends = np.zeros((len(gains), ports.pilots.num_prbs + 1)), ports.ends
    columns = [np.abs(row).argmax() for row in weights]  # one of each layer's own
    widths = np.zeros(sinrs.shape[1], np.float32)
    for prbs in range(1, out_db.shape[1]):
        count = 0
        while count < len(ends) and (count == 0 or ends[count - 1] < prbs):
            widths[count] = min(ends[count], prbs) - (ends[count - 1] if count else 0.0)
            count += 1
        for ue in range(len(gains)):
            gain, nats = min(full_power_prbs[ue] / prbs, 1.0) / gains[ue], simd.full(0.0)
            for layer in range(layer_starts[ue], layer_starts[ue + 1]):
                noise, distortion = behind_receiver(
                    ports, columns[layer], prbs, len(weights), gain * snrs[layer]
                )
                for first in range(0, count, LANES):
                    known = gain * simd.load(sinrs, layer * sinrs.shape[1] + first)
                    real = known / (noise + distortion * known)
                    nats += simd.load(widths, first) * simd.log(1 + real)
            mean = simd.total(nats) / (prbs * (layer_starts[ue + 1] - layer_starts[ue]))
            out_db[ue, prbs] = 10 * math.log10(max(math.expm1(mean), 1e-6))
    return out_db


@kernel
def _sample_sinrs(
    ports: PortChannel, weights: Complex, layer_starts: Ints, gains: Real
) -> tuple[Real, Real]:
    """Behind LMMSE, [layers, samples and padding], and each layer's mean SNR at one antenna."""
    layers, samples = len(weights), len(ports.gram)
    sinrs, snrs = np.zeros((layers, samples + LANES), np.float32), np.zeros(layers)
    gram, covariance = (
        np.empty((layers, layers), np.complex128),
        np.empty((layers, layers), np.complex128),
    )
    scaled = weights.copy()
    for ue in range(len(gains)):
        scaled[layer_starts[ue] : layer_starts[ue + 1]] *= math.sqrt(gains[ue])
    used = np.argwhere(scaled)
    for sample in range(samples):
        gram[:] = 0
        for i, a in used:
            for j, b in used:
                gram[i, j] += scaled[i, a].conjugate() * ports.gram[sample, a, b] * scaled[j, b]
        error_covariance(gram, layers, covariance)
        for k in range(layers):
            sinrs[k, sample] = max(1 / max(covariance[k, k].real, 1e-12) - 1, 0.0)
            snrs[k] += gram[k, k].real / (samples * ports.num_antennas)
    return sinrs, snrs


@kernel
def add_worth(
    tbs_bits: Real, needed_db: Real, sinr_db: Real, biases_db: Real, buffer_bits: float, worth: Real
) -> None:
    """Adds one UE to `worth` [biases, PRBs + 1]: MET_BITS and the bits that it has use for, or else
    by how many dB it misses its target."""
    for bias in range(len(biases_db)):
        for prbs in range(1, worth.shape[1]):
            usable_db = sinr_db[prbs] + biases_db[bias]
            own = min(usable_db - needed_db[prbs, 0], 0.0)
            for mcs in range(tbs_bits.shape[1]):
                if needed_db[prbs, mcs] <= usable_db:
                    own = max(own, MET_BITS + min(tbs_bits[prbs, mcs], buffer_bits))
            worth[bias, prbs] += own


@one_type_kernel
def usable_sinr_db(
    demands: Demands,
    num_prbs: int,
    buffer_bits: float,
    grants: Records[GrantRecord],
    ue: int,
    awgn: AwgnCurves,
) -> float:
    """The SINR at which a UE's `demands` leave it the room that its grant has."""
    grant, needed_db, tbs_bits = grants[ue], demands.needed_db[num_prbs], demands.tbs_bits[num_prbs]
    room_db = snr_db_at(awgn, grant.modulation_order, grant.bmdr + grant.bmdr_offset - grant.margin)
    room_db -= snr_db_at(awgn, grant.modulation_order, grant.required_bmdr)
    granted = (demands.mcs_indices == grant.mcs_index).argmax()
    if not grant.target_met:
        return float(needed_db[granted] + min(max(room_db, -_MAX_MISS_DB), -_JUST_SHORT_DB))
    usable_db = needed_db[granted] + max(room_db, 0.0)
    for mcs in range(len(needed_db) if tbs_bits[granted] < buffer_bits else 0):
        if tbs_bits[mcs] > tbs_bits[granted]:  # it was of use, and yet was not granted
            usable_db = min(usable_db, needed_db[mcs] - _JUST_SHORT_DB)
    return float(usable_db)
