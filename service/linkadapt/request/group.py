"""A checked request for one group, and its channel estimate."""

from collections.abc import Sequence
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
from linkadapt.channel.hops import Hops, prbs_between
from linkadapt.channel.quality import LayerQuality, assess_layers, usual_noise
from linkadapt.channel.soundings import Precoder, Soundings, port_by_port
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
    request: GroupRequest, channel: FromReports, reports: Sequence[Hops | None]
) -> Estimate:
    """`reports` holds each UE's: its source's own, or else the stored ones."""
    start_prb, pilots, layers = request.start_prb, request.pilots, request.plan.mcs.layers_per_ue
    end_prb, newest, precoders = start_prb + pilots.num_prbs, 0, []
    asked_prbs = prbs_between(start_prb, end_prb)
    found: list[Hops] = []
    for index, hops in enumerate(reports):
        if hops is None:
            cause = f"is missing, and ues[{index}] has no SRS report, neither given nor stored"
            alone = ", and no measured SINR" if len(reports) == 1 and channel.noise is None else ""
            raise InvalidInputError("channel.h", cause + alone)
        found.append(hops)
        _, offset_db, matrix, _ = channel.sources[index]
        try:
            if matrix is None:
                precoders.append(port_by_port(hops.num_ports, layers[index], offset_db))
            else:
                precoders.append(_given_precoder(matrix, hops.num_ports, layers[index], offset_db))
            if hops.served_prbs & asked_prbs != asked_prbs:
                raise hops.too_far_from(start_prb, end_prb)
            if hops.num_antennas != (antennas := found[0].num_antennas):
                cause = f"has {hops.num_antennas} antennas, and that of ues[0] has {antennas}"
                raise InvalidInputError("srs", f"the report {cause}")
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
        if (slot := hops.newest_slot_on(start_prb, end_prb)) > newest:
            newest = slot
    soundings = Soundings.of(found, precoders, start_prb, pilots.num_prbs)
    if channel.noise is not None:
        soundings = soundings.in_noise(channel.noise)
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


def _given_precoder(matrix: Complex, ports: int, layers: int, power_offset_db: float) -> Precoder:
    if matrix.shape != (ports, layers):
        cause = f"shape {matrix.shape} is not the report's ports by num_layers, {(ports, layers)}"
        raise InvalidInputError("srs.precoder", cause)
    return Precoder.of(matrix, power_offset_db)
