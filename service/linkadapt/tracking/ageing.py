"""From a batch's estimates and its UEs' histories to each UE's forecast in dB."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Records, from_tuples
from linkadapt.channel.batch import ChannelBatch, samples_of
from linkadapt.channel.estimate import Matrices
from linkadapt.decision.offsets import Offsets
from linkadapt.decision.plan import BatchPlan, PlanArrays, layers_of
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel, one_type_kernel
from linkadapt.kernels.simd import LANES
from linkadapt.request.group import Group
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
from linkadapt.tracking.ue_table import UeRow

_OWN_TAPS = MAX_TAPS
_SHARE_TAPS = 4  # the share is too rough a function of time for more


class Histories(NamedTuple):
    """UE u of a batch has the row `rows[u]` in each array."""

    ues: Records[UeRow]
    histories: Records[History]
    hop_tracks: Records[HopTracks]
    rows: Ints

    def copy(self) -> "Histories":
        """With a row of its own for each UE."""
        rows = self.rows
        return Histories(
            self.ues[rows], self.histories[rows], self.hop_tracks[rows], np.arange(len(rows))
        )


class _Measured(NamedTuple):
    """One estimate of a UE. A UE whose SRS hops has one for each hop in its allocation."""

    ue: int  # in the batch
    group: int
    is_first: bool  # of its UE
    share: float  # of the allocation
    slot: int  # of the transmission
    measured_at: int
    group_measured_at: int  # of the newest estimate in its group
    own_key: int
    share_key: int
    is_hop: bool
    is_report: bool  # its own power is then that of the whole report, which no allocation changes
    report_power: float


def add_forecasts(
    groups: Sequence[Group],
    plan: BatchPlan,
    channels: ChannelBatch,
    stored: Histories,
    work: Workspace,
    offsets: Records[Offsets],
) -> None:
    """Adds the estimates to the histories, and fills the forecast of `offsets` [detectors, UEs]."""
    ues = from_tuples(_Measured, list(_estimates(groups)))
    felt = plan.detectors.interference_felt
    _forecast(ues, plan.arrays, channels, stored, felt, work, offsets)


def _estimates(groups: Sequence[Group]) -> Iterator[_Measured]:
    """The keys are stored in `CellState`. Python's hash of integers is the same in every run."""
    first_ue = 0
    for index, (request, ((source, _), newest, is_measured_sinr)) in enumerate(groups):
        layers, slot, num_prbs = (
            request.plan.mcs.layers_per_ue,
            request.slot,
            request.pilots.num_prbs,
        )
        ues, first_ue = range(first_ue, first_ue + len(layers)), first_ue + len(layers)
        if slot is None or newest is None:
            continue
        band = () if is_measured_sinr else (request.start_prb, num_prbs)
        share_key = hash((band, sum(layers), *sorted(request.ue_ids)))
        if isinstance(source, Matrices):
            for ue, own_layers in zip(ues, layers, strict=True):
                yield _Measured(
                    ue=ue,
                    group=index,
                    is_first=True,
                    share=1.0,
                    slot=slot,
                    measured_at=newest,
                    group_measured_at=newest,
                    own_key=hash((band, own_layers)),
                    share_key=share_key,
                    is_hop=False,
                    is_report=False,
                    report_power=0.0,
                )
            continue
        for ue, sounded in zip(ues, source.ues, strict=True):
            for report, start_prb, end_prb in sounded.pieces:
                yield _Measured(
                    ue=ue,
                    group=index,
                    is_first=start_prb == request.start_prb,
                    share=(end_prb - start_prb) / num_prbs,
                    slot=slot,
                    measured_at=report.slot,
                    group_measured_at=newest,
                    own_key=hash((report.start_prb, report.end_prb)) if sounded.is_hopping else 0,
                    share_key=share_key,
                    is_hop=sounded.is_hopping,
                    is_report=True,
                    report_power=report.power,
                )


@one_type_kernel
def _forecast(
    ues: Records[_Measured],
    plan: PlanArrays,
    channels: ChannelBatch,
    stored: Histories,
    interference_felt: Real,
    work: Workspace,
    offsets: Records[Offsets],
) -> None:
    """A detector's forecast is that of the UE's own power, plus the part that it feels of the
    change in the share that is left after LMMSE. Hops count by their part of the allocation."""
    alone_nats, lmmse_nats = _capacities(channels.snr_db), _capacities(channels.lmmse_sinr_db)
    for index in range(len(ues)):
        ue = ues[index]
        row, share = stored.rows[ue.ue], Forecast(0.0, 0.0)
        state, history = stored.ues[row], stored.histories[row]
        if not state.is_kept:  # a dry run's stranger, or one that was released this moment
            _add_staleness(ue, history.own.tracks[0], offsets[:, ue.ue])
            continue
        state.has_history, state.has_hops = True, state.has_hops or ue.is_hop
        samples, layers = samples_of(channels.groups[ue.group]), layers_of(plan.ues[ue.ue])
        alone = _flat_power(alone_nats[samples, layers], channels.weight[samples])
        seen = Observation(ue.measured_at, ue.report_power if ue.is_report else alone)
        if ue.is_hop:
            track = find_track(stored.hop_tracks[row].tracks, ue.own_key)
        else:
            track = find_track(history.own.tracks, ue.own_key)
        own = advance(history.own, track, _OWN_TAPS, seen, ue.slot, work)
        _add_staleness(ue, track, offsets[:, ue.ue])
        if ue.is_first:
            left = _flat_power(lmmse_nats[samples, layers], channels.weight[samples]) / alone
            seen, track = (
                Observation(ue.group_measured_at, left),
                find_track(history.share.tracks, ue.share_key),
            )
            share = advance(history.share, track, _SHARE_TAPS, seen, ue.slot, work)
        for detector, felt in enumerate(interference_felt):
            total = offsets[detector, ue.ue]
            total.forecast_db += ue.share * own.shift_db + felt * share.shift_db
            variance = (
                total.forecast_std_db**2 + ue.share * own.std_db**2 + (felt * share.std_db) ** 2
            )
            total.forecast_std_db = math.sqrt(variance)


@inline
def _add_staleness(ue: _Measured, track: Track, offsets: Records[Offsets]) -> None:
    variance = ue.share * stale_std_db(track, ue.slot - ue.measured_at) ** 2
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
