"""From a batch's estimates and its UEs' histories to each UE's forecast in dB."""

import math
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Records
from linkadapt.channel.batch import samples_of
from linkadapt.channel.pieces import Piece, count_of_first_ue
from linkadapt.decision.deciding import Deciding
from linkadapt.decision.offsets import Offsets
from linkadapt.decision.plan import layers_of, ues_of
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel, one_type_kernel
from linkadapt.kernels.handles import Handle
from linkadapt.kernels.simd import LANES
from linkadapt.request.asked import Asked
from linkadapt.request.feedback import NO_SLOT
from linkadapt.tracking.forecast import (
    DB_PER_NAT,
    Forecast,
    Observation,
    Workspace,
    advance,
    stale_std_db,
)
from linkadapt.tracking.history import History, HopTracks, Track, find_track
from linkadapt.tracking.kriging import MAX_TAPS
from linkadapt.tracking.track_keys import NO_BAND, pair_key, partners_key
from linkadapt.tracking.ue_table import UeRow

_OWN_TAPS = MAX_TAPS
_SHARE_TAPS = 4  # the share is too rough a function of time for more
_WHOLE_BAND_KEY = 0  # of the reports of a UE that does not hop


class Histories(NamedTuple):
    """UE u of a batch has the row `rows[u]` in each array."""

    ues: Records[UeRow]
    histories: Records[History]
    hop_tracks: Records[HopTracks]
    rows: Ints


@one_type_kernel
def copy_of(stored: Histories) -> Histories:
    """With a row of its own for each UE."""
    rows = stored.rows
    return Histories(
        stored.ues[rows], stored.histories[rows], stored.hop_tracks[rows], np.arange(len(rows))
    )


class _Ue(NamedTuple):
    state: UeRow
    history: History
    hops: HopTracks
    slot: int  # of the transmission
    offsets: Records[Offsets]  # [detectors]


@one_type_kernel
def add_forecasts(
    batch: Handle[Deciding], asked: Asked, stored: Histories, work: Workspace
) -> None:
    """Adds the estimates to the histories, and fills the forecast in the batch's offsets.

    A detector's forecast is that of the UE's own power, plus the part that it feels of the change
    in the share that is left after LMMSE.
    """
    own = batch.value
    plan, channels, offsets = own.plan, own.channels, own.offsets
    alone_nats, lmmse_nats = _capacities(channels.snr_db), _capacities(channels.lmmse_sinr_db)
    end_piece = 0
    for index in range(len(plan.groups)):
        group, planned, span = asked.groups[index], plan.groups[index], channels.groups[index]
        num_prbs, samples = plan.ues[planned.first_ue].block_format.num_prbs, samples_of(span)
        band_key = pair_key(group.start_prb, num_prbs) if group.has_channel else NO_BAND
        share_key = partners_key(band_key, span.num_layers, asked.ue_ids[ues_of(planned)])
        for place in range(planned.first_ue, planned.first_ue + planned.num_ues):
            first_piece = end_piece
            if group.has_reports:
                end_piece += count_of_first_ue(asked.pieces[first_piece:])
            if group.slot == NO_SLOT or group.measured_at == NO_SLOT:
                continue
            row, layers = stored.rows[place], layers_of(plan.ues[place])
            ue = _Ue(
                stored.ues[row],
                stored.histories[row],
                stored.hop_tracks[row],
                group.slot,
                offsets[:, place],
            )
            alone = _flat_power(alone_nats[samples, layers], channels.weight[samples])
            if group.has_reports:
                pieces = asked.pieces[first_piece:end_piece]
                _forecast_reports(ue, pieces, group.start_prb, num_prbs, work)
            else:
                key = pair_key(band_key, plan.ues[place].num_layers)
                _forecast_own(ue, False, key, Observation(group.measured_at, alone), 1.0, work)
            if ue.state.is_kept:
                left = _flat_power(lmmse_nats[samples, layers], channels.weight[samples]) / alone
                seen = Observation(group.measured_at, left)
                track = find_track(ue.history.share.tracks, share_key)
                share = advance(ue.history.share, track, _SHARE_TAPS, seen, ue.slot, work)
                for detector, felt in enumerate(own.detectors.interference_felt):
                    _add(ue.offsets[detector], share, felt, felt**2)


@inline
def _forecast_reports(
    ue: _Ue, pieces: Records[Piece], start_prb: int, num_prbs: int, work: Workspace
) -> None:
    """The own power is that of a whole report, which no allocation changes. Hops count by their
    part of the allocation."""
    for index in range(len(pieces)):
        piece, report = pieces[index], pieces[index].report
        own_prbs = min(piece.end_prb, start_prb + num_prbs) - max(piece.start_prb, start_prb)
        if own_prbs > 0:
            hop_key = pair_key(report.start_prb, report.end_prb)
            key, seen = (
                hop_key if piece.is_hop else _WHOLE_BAND_KEY,
                Observation(report.slot, report.power),
            )
            _forecast_own(ue, piece.is_hop, key, seen, own_prbs / num_prbs, work)


@inline
def _forecast_own(
    ue: _Ue, is_hop: bool, key: int, seen: Observation, part: float, work: Workspace
) -> None:
    """For one estimate, which stands for this `part` of the allocation."""
    own, age_slots = ue.history.own, ue.slot - seen.measured_at
    if not ue.state.is_kept:  # a dry run's stranger, or one that was released this moment
        _add_staleness(own.tracks[0], age_slots, part, ue.offsets)
        return
    ue.state.has_history, ue.state.has_hops = True, ue.state.has_hops or is_hop
    track = find_track(ue.hops.tracks, key) if is_hop else find_track(own.tracks, key)
    forecast = advance(own, track, _OWN_TAPS, seen, ue.slot, work)
    _add_staleness(track, age_slots, part, ue.offsets)
    for detector in range(len(ue.offsets)):
        _add(ue.offsets[detector], forecast, part, part)


@inline
def _add(total: Offsets, forecast: Forecast, of_shift: float, of_variance: float) -> None:
    total.forecast_db += of_shift * forecast.shift_db
    total.forecast_std_db = math.sqrt(total.forecast_std_db**2 + of_variance * forecast.std_db**2)


@inline
def _add_staleness(track: Track, age_slots: int, part: float, offsets: Records[Offsets]) -> None:
    variance = part * stale_std_db(track, age_slots) ** 2
    for detector in range(len(offsets)):
        offsets[detector].stale_std_db = math.sqrt(offsets[detector].stale_std_db ** 2 + variance)


@kernel
def _capacities(snr_db: Real) -> Real:
    """ln(1 + SNR), in the same shape."""
    nats = np.zeros(snr_db.size + LANES, np.float32)
    for at, value in enumerate(snr_db.reshape(-1)):
        nats[at] = value
    for at in range(0, snr_db.size, LANES):
        simd.store(nats, at, simd.log(1 + simd.exp(simd.load(nats, at) * (1 / DB_PER_NAT))))
    return nats[: snr_db.size].reshape(snr_db.shape)


@inline
def _flat_power(nats: Real, weight: Real) -> float:
    """The SNR of the flat channel with the mean of these capacities, [samples, layers]."""
    total = 0.0
    for layer in range(nats.shape[1]):
        for sample in range(len(nats)):
            total += weight[sample] * nats[sample, layer]
    return math.expm1(total / nats.shape[1])
