"""From a batch's estimates and its UEs' histories to each UE's forecast in dB.

An estimate must join its UE's history before it can be forecast. So a forecast works on a copy of
the history, and only the estimates of groups that are granted join the real one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Doubles1D, Ints, Ints1D, Real, Records, Records2D, dtype_of, zeros
from linkadapt.channel.batch import ChannelBatch, samples_of
from linkadapt.channel.precoding import bands_of, common_prbs
from linkadapt.channel.soundings import SrsBand
from linkadapt.columns import MEASURED_SINR, NONE, SRS_REPORTS, GroupRow, UeRow
from linkadapt.decision.offsets import Offsets
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import helper, inline, kernel
from linkadapt.kernels.simd import LANES
from linkadapt.learning.forecast import (
    DB_PER_NAT,
    Forecast,
    Observation,
    forecast,
    observe,
    stale_std_db,
)
from linkadapt.learning.history import History, HopTracks, PowerHistory, Track, find_track
from linkadapt.learning.kriging import MAX_TAPS
from linkadapt.learning.track_keys import NO_BAND, pair_key, partners_key
from linkadapt.learning.ue_state import BLANK_ROW, UeStates
from linkadapt.learning.workspace import Workspace, forecast_room, workspace
from linkadapt.slices import layers_of, ues_of

_OWN_TAPS = MAX_TAPS
_SHARE_TAPS = 4  # the share is too rough a function of time for more
_WHOLE_BAND_KEY = 0  # of the reports of a UE that does not hop
_HISTORY = dtype_of(History)
_HOP_TRACKS = dtype_of(HopTracks)


class Estimates(NamedTuple):
    """A batch's, with the row of each UE's state."""

    groups: Records[GroupRow]
    ues: Records[UeRow]
    srs_bands: Records[SrsBand]
    channels: ChannelBatch
    rows: Ints1D


class _Follower(NamedTuple):
    """One UE in one group."""

    history: History
    hops: HopTracks
    has_state: bool
    slot: int  # of the transmission
    offsets: Records[Offsets]  # [detectors]. With none, nothing is forecast.
    work: Workspace


def add_forecasts(
    estimates: Estimates, states: UeStates, interference_felt: Real, offsets: Records2D[Offsets]
) -> None:
    """Fills the forecasts in `offsets` [detectors, UEs]. It changes no state.

    A detector's forecast is that of the UE's own power, plus the part that it feels of the change
    in the share that is left after LMMSE.
    """
    every_group = np.arange(len(estimates.groups))
    _follow(estimates, every_group, states, False, interference_felt, offsets, workspace())


def remember_estimates(estimates: Estimates, groups: Ints, states: UeStates) -> None:
    """Adds those of the groups with these indices to their UEs' histories."""
    no_offsets = zeros(Offsets, 0, len(estimates.ues))
    _follow(estimates, groups, states, True, np.empty(0), no_offsets, workspace())


@kernel
def _follow(
    estimates: Estimates,
    groups: Ints1D,
    states: UeStates,
    changes_state: bool,
    interference_felt: Doubles1D,
    offsets: Records2D[Offsets],
    work: Workspace,
) -> None:
    history_copy: Any = np.empty(1, _HISTORY)
    hops_copy: Any = np.empty(1, _HOP_TRACKS)
    nats = np.empty(len(estimates.channels.weight) + LANES, np.float32)
    for index in groups:
        group = estimates.groups[index]
        if group.slot == NONE or group.measured_at == NONE:
            continue
        for place in range(group.first_ue, group.first_ue + group.num_ues):
            ue = estimates.ues[place]
            row = estimates.rows[place]
            has_hops = ue.num_bands > 0 and estimates.srs_bands[ue.first_band].is_hop
            history = states.histories[row]
            hops = states.hop_tracks[row]
            if row != BLANK_ROW and changes_state:
                states.status[row].has_history = True
                states.status[row].has_hops |= has_hops
            elif row != BLANK_ROW:
                history_copy[0] = history
                if has_hops:
                    hops_copy[0] = hops
                history = history_copy[0]
                hops = hops_copy[0]
            follower = _Follower(
                history, hops, row != BLANK_ROW, group.slot, offsets[:, place], work
            )
            _follow_ue(follower, estimates, index, ue, interference_felt, nats)


@inline
def _follow_ue(
    follower: _Follower, estimates: Estimates, index: int, ue: UeRow, felt: Real, nats: Real
) -> None:
    """For a UE of the group with this `index`. `nats` is room for `_flat_power`."""
    group = estimates.groups[index]
    channels = estimates.channels
    samples = samples_of(channels.groups[index])
    layers = layers_of(ue)
    alone = _flat_power(channels.snr_db[samples, layers], channels.weight[samples], nats)
    has_band = group.source != MEASURED_SINR
    band_key = pair_key(group.start_prb, group.num_prbs) if has_band else NO_BAND
    if group.source == SRS_REPORTS:
        _follow_reports(follower, group, estimates.srs_bands[bands_of(ue)])
    else:
        key = pair_key(band_key, ue.num_layers)
        _follow_own_power(follower, False, key, Observation(group.measured_at, alone), 1.0)
    if not follower.has_state:
        return
    left = _flat_power(channels.lmmse_sinr_db[samples, layers], channels.weight[samples], nats)
    key = partners_key(band_key, group.num_layers, estimates.ues[ues_of(group)])
    share = follower.history.share
    seen = Observation(group.measured_at, left / alone)
    change = _advance(follower, share, find_track(share.tracks, key), _SHARE_TAPS, seen)
    for detector in range(len(follower.offsets)):
        _add(follower.offsets[detector], change, felt[detector], felt[detector] ** 2)


@inline
def _follow_reports(follower: _Follower, group: GroupRow, srs_bands: Records[SrsBand]) -> None:
    """The own power is that of a whole report, which no allocation changes. Hops count by their
    part of the allocation."""
    for index in range(len(srs_bands)):
        srs_band = srs_bands[index]
        part = common_prbs(srs_band, group) / group.num_prbs
        if part > 0:
            hop_key = pair_key(srs_band.report_start_prb, srs_band.report_end_prb)
            key = hop_key if srs_band.is_hop else _WHOLE_BAND_KEY
            _follow_own_power(
                follower, srs_band.is_hop, key, Observation(srs_band.slot, srs_band.power), part
            )


@helper
def _follow_own_power(
    follower: _Follower, is_hop: bool, key: int, seen: Observation, part: float
) -> None:
    """For one estimate, which stands for this `part` of the allocation."""
    power = follower.history.own
    change = Forecast(0.0, 0.0)
    track = power.tracks[0]  # which is empty if the UE has no state
    if follower.has_state:
        track = find_track(follower.hops.tracks, key) if is_hop else find_track(power.tracks, key)
        change = _advance(follower, power, track, _OWN_TAPS, seen)
    stale_variance = part * stale_std_db(track, follower.slot - seen.measured_at) ** 2
    for detector in range(len(follower.offsets)):
        offsets = follower.offsets[detector]
        offsets.stale_std_db = math.sqrt(offsets.stale_std_db**2 + stale_variance)
        _add(offsets, change, part, part)


@helper
def _advance(
    follower: _Follower, power: PowerHistory, track: Track, taps: int, seen: Observation
) -> Forecast:
    room = forecast_room(follower.work)
    observe(power, track, taps, seen, follower.slot, room)
    if len(follower.offsets) == 0:
        return Forecast(0.0, 0.0)
    return forecast(power, track, taps, seen, follower.slot, room)


@inline
def _add(total: Offsets, change: Forecast, of_shift: float, of_variance: float) -> None:
    total.forecast_db += of_shift * change.shift_db
    total.forecast_std_db = math.sqrt(total.forecast_std_db**2 + of_variance * change.std_db**2)


@helper
def _flat_power(snr_db: Real, weight: Real, nats: Real) -> float:
    """The SNR of the flat channel with the mean ln(1 + SNR) of these [samples, layers]. `nats` is
    float32 room for the samples and LANES more."""
    samples, layers = snr_db.shape
    total = 0.0
    for layer in range(layers):
        simd.store(nats, samples, simd.full(0.0))
        for sample in range(samples):
            nats[sample] = snr_db[sample, layer]
        for at in range(0, samples, LANES):
            simd.store(nats, at, simd.log(1 + simd.exp(simd.load(nats, at) * (1 / DB_PER_NAT))))
        for sample in range(samples):
            total += weight[sample] * nats[sample]
    return math.expm1(total / layers)
