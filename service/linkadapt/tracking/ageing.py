"""From a batch's estimates and its UEs' histories to each UE's forecast in dB."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Ints, Real, Records, from_tuples
from linkadapt.channel.batch import ChannelBatch, samples_of
from linkadapt.decision.offsets import Offsets
from linkadapt.decision.plan import BatchPlan, PlanArrays, layers_of
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel, one_type_kernel
from linkadapt.kernels.simd import LANES
from linkadapt.request.group import Group
from linkadapt.tracking.forecast import DB_PER_NAT, Observation, Workspace, advance
from linkadapt.tracking.history import History
from linkadapt.tracking.kriging import MAX_TAPS
from linkadapt.tracking.ue_table import UeRow

_OWN_TAPS = MAX_TAPS
_SHARE_TAPS = 4  # the share is too rough a function of time for more


class Histories(NamedTuple):
    """UE u of a batch has the row `rows[u]` in both arrays."""

    ues: Records[UeRow]
    histories: Records[History]
    rows: Ints


class _AgeingUe(NamedTuple):
    ue: int  # in the batch
    group: int
    slot: int  # of its transmission
    measured_at: int
    group_measured_at: int  # of the newest estimate in its group
    own_key: int
    share_key: int
    is_sounded: bool  # its own power is then that of its whole report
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
    ues = from_tuples(_AgeingUe, list(_ageing_ues(groups)))
    felt = plan.detectors.interference_felt
    _forecast(ues, plan.arrays, channels, stored, felt, work, offsets)


def _ageing_ues(groups: Sequence[Group]) -> Iterator[_AgeingUe]:
    """The keys are stored in `CellState`. Python's hash of integers is the same in every run."""
    first_ue = 0
    for index, (request, estimate) in enumerate(groups):
        layers, powers = request.plan.mcs.layers_per_ue, estimate.report_powers
        if request.slot is not None and estimate.measured_at is not None:
            band, newest = (request.start_prb, request.num_prbs), max(estimate.measured_at)
            share_key = hash((band, sum(layers), *sorted(request.ue_ids)))
            for ue, measured_at in enumerate(estimate.measured_at):
                yield _AgeingUe(
                    ue=first_ue + ue,
                    group=index,
                    slot=request.slot,
                    measured_at=measured_at,
                    group_measured_at=newest,
                    own_key=0 if powers else hash((band, layers[ue])),
                    share_key=share_key,
                    is_sounded=bool(powers),
                    report_power=powers[ue] if powers else 0.0,
                )
        first_ue += len(layers)


@one_type_kernel
def _forecast(
    ues: Records[_AgeingUe],
    plan: PlanArrays,
    channels: ChannelBatch,
    stored: Histories,
    interference_felt: Real,
    work: Workspace,
    offsets: Records[Offsets],
) -> None:
    """A detector's forecast is that of the UE's own power, plus the part that it feels of the
    change in the share that is left after LMMSE."""
    alone_nats, lmmse_nats = _capacities(channels.snr_db), _capacities(channels.lmmse_sinr_db)
    for index in range(len(ues)):
        ue = ues[index]
        state, history = stored.ues[stored.rows[ue.ue]], stored.histories[stored.rows[ue.ue]]
        if not state.is_kept:  # a dry run's stranger, or one that was released this moment
            continue
        state.has_history = True
        samples, layers = samples_of(channels.groups[ue.group]), layers_of(plan.ues[ue.ue])
        alone = _flat_power(alone_nats[samples, layers])
        left = _flat_power(lmmse_nats[samples, layers]) / alone
        seen = Observation(ue.own_key, ue.measured_at, ue.report_power if ue.is_sounded else alone)
        own = advance(history.own, _OWN_TAPS, seen, ue.slot, work)
        seen = Observation(ue.share_key, ue.group_measured_at, left)
        share = advance(history.share, _SHARE_TAPS, seen, ue.slot, work)
        for detector, felt in enumerate(interference_felt):
            offsets[detector, ue.ue].forecast_db = own.shift_db + felt * share.shift_db
            offsets[detector, ue.ue].forecast_std_db = math.hypot(own.std_db, felt * share.std_db)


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
def _flat_power(nats: Real) -> float:
    """The SNR of the flat channel with the mean of these capacities, [samples, layers]."""
    total = 0.0
    for layer in range(nats.shape[1]):
        for sample in range(len(nats)):
            total += nats[sample, layer]
    return math.expm1(total / nats.size)
