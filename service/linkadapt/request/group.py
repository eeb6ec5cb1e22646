"""A checked request for one group, and its channel estimate."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt import checks
from linkadapt.arrays import Complex, zeros
from linkadapt.channel.estimate import (
    ChannelEstimate,
    Matrices,
    Source,
    check_estimate_noise,
    in_white_noise,
    whiten,
)
from linkadapt.channel.estimation_error import Pilots
from linkadapt.channel.hops import Hops, pieces_of
from linkadapt.channel.quality import LayerQuality, assess_layers, usual_noise
from linkadapt.channel.soundings import SoundedUe, Soundings
from linkadapt.channel.whitening import GroupChannel, LossModel
from linkadapt.decision.plan import GroupPlan
from linkadapt.decision.retransmission import Resend
from linkadapt.errors import InvalidInputError
from linkadapt.request.open_request import Openings
from linkadapt.request.sources import CheckedSource


class Estimate(NamedTuple):
    channel: GroupChannel
    measured_at: int | None  # that of the newest report, if there are reports
    is_measured_sinr: bool = False  # it is a flat channel at its one UE's newest measurement


class FromReports(NamedTuple):
    sources: Sequence[CheckedSource]  # for each UE
    noise: ChannelEstimate | None = None  # a `channel` with no `h`


class GroupRequest(NamedTuple):
    plan: GroupPlan
    cell_id: int
    slot: int | None  # of the transmission
    start_prb: int
    pilots: Pilots
    ue_ids: Sequence[int]
    bmdr_offsets: Sequence[float | None]  # None leaves it to the outer loop
    channel: Estimate | FromReports
    # If there are any, `plan` only stands in until `shaping` has made variants of the request.
    openings: Openings | None = None
    # Of each UE in such a variant.
    full_power_prbs: Sequence[float] = ()
    resends: Sequence[Resend | None] = ()


class Group(NamedTuple):
    """A request whose channel is at hand."""

    request: GroupRequest
    estimate: Estimate

    @property
    def is_ageing(self) -> bool:
        """Whether it is to get a forecast."""
        return self.request.slot is not None and self.estimate.measured_at is not None


def given_estimate(
    channel: ChannelEstimate, plan: GroupPlan, pilots: Pilots, slot: int | None
) -> Estimate:
    checked = given_channel(channel, pilots)
    check_layers("channel.h", checked.source.shape[-1], plan.mcs.layers_per_ue)
    if channel.slot is None:
        return Estimate(checked, None)
    measured_at = checks.whole_number("channel.slot", channel.slot, 0, checks.MAX_SLOT)
    _check_not_before(slot, measured_at, "channel.slot")
    return Estimate(checked, measured_at)


def given_channel(channel: ChannelEstimate, pilots: Pilots) -> GroupChannel:
    """One with a source is smoothed and gets the model of losses, unless its error is stated."""
    source, noise = channel.source, channel.estimate_noise
    if source is not None:
        checks.one_of("channel.source", source, Source)
    if noise is not None:
        noise = check_estimate_noise("channel.estimate_noise", noise)
        if source is None:
            raise InvalidInputError("channel.estimate_noise", "needs channel.source")
    if source is None or channel.has_stated_error:
        return GroupChannel(in_white_noise(channel), None)
    h = whiten(channel).astype(np.complex64)
    qualities, prbs_per_sample = zeros(LayerQuality, h.shape[2]), pilots.num_prbs / len(h)
    is_dmrs = source == "dmrs" and noise is None
    if is_dmrs:  # the receiver has smoothed it, and the model knows what noise that leaves
        noise = 0.0
    usual = usual_noise(prbs_per_sample)
    assess_layers(
        h, prbs_per_sample, usual if noise is None else noise, noise is not None, qualities
    )
    return GroupChannel(Matrices(h, 1.0), LossModel(pilots, is_dmrs, qualities))


def measured_estimate(sinr_db: float, slot: int, num_layers: int) -> Estimate:
    h = np.eye(num_layers, dtype=np.complex64)[None]
    return Estimate(GroupChannel(Matrices(h, 10 ** (-sinr_db / 10)), None), slot, True)


def sounded_estimate(
    request: GroupRequest, channel: FromReports, reports: Sequence[Hops]
) -> Estimate:
    """`reports` holds each UE's: its source's own, or else the stored ones."""
    start_prb, pilots, ues, newest = request.start_prb, request.pilots, [], 0
    for index, layers in enumerate(request.plan.mcs.layers_per_ue):
        _, power_offset_db, precoder, _ = channel.sources[index]
        if not (hops := reports[index]):
            cause = f"is missing, and ues[{index}] has no SRS report, neither given nor stored"
            alone = ", and no measured SINR" if len(reports) == 1 and channel.noise is None else ""
            raise InvalidInputError("channel.h", cause + alone)
        try:
            precoder = _precoder(precoder, hops[0].iq.shape[1], layers)
            pieces = pieces_of(hops, start_prb, start_prb + pilots.num_prbs)
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
        ues.append(SoundedUe(pieces, len(hops) > 1, power_offset_db, precoder))
        for piece in pieces:
            newest = max(newest, piece.report.slot)
    soundings = Soundings.of(ues, start_prb, pilots.num_prbs, channel.noise)
    _check_not_before(request.slot, newest, "the slot of an SRS report")
    is_stated = channel.noise is not None and channel.noise.has_stated_error
    return Estimate(GroupChannel(soundings, None if is_stated else LossModel(pilots)), newest)


def check_layers(field: str, layers: int, layers_per_ue: Sequence[int]) -> None:
    if (total := sum(layers_per_ue)) != layers:
        raise InvalidInputError(
            field, f"has {layers} layers, but num_layers of ues adds up to {total}"
        )


def _check_not_before(slot: int | None, measured_at: int, name: str) -> None:
    if slot is not None and slot < measured_at:
        raise InvalidInputError(
            "slot", f"{slot} is before {name}, {measured_at}: slots must not wrap"
        )


def _precoder(given: Complex | None, ports: int, layers: int) -> Complex:
    if given is None:
        if layers > ports:
            raise InvalidInputError("num_layers", f"is {layers}, and the report has {ports} ports")
        return _port_by_port(ports, layers)
    if given.shape != (ports, layers):
        cause = f"shape {given.shape} is not the report's ports by num_layers, {(ports, layers)}"
        raise InvalidInputError("srs.precoder", cause)
    return given


@cache
def _port_by_port(ports: int, layers: int) -> Complex:
    return np.eye(ports, layers, dtype=np.complex128) / math.sqrt(layers)
