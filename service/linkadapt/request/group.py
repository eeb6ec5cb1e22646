"""A checked request for one group, and its channel estimate."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from linkadapt import checks
from linkadapt.arrays import Complex
from linkadapt.channel.estimate import ChannelEstimate, in_white_noise
from linkadapt.channel.soundings import SoundedUe, Soundings
from linkadapt.channel.srs import SrsReport
from linkadapt.channel.whitening import GroupChannel
from linkadapt.decision.plan import GroupPlan
from linkadapt.errors import InvalidInputError


class Estimate(NamedTuple):
    channel: GroupChannel
    measured_at: Sequence[int] | None  # for each UE
    # Each UE's power over its whole report, which no allocation changes.
    report_powers: Sequence[float] | None = None


class SrsSource(NamedTuple):
    """As in the proto file."""

    report: SrsReport | None = None  # None takes the UE's stored one
    power_offset_db: float = 0.0
    precoder: Complex | None = None  # complex128, [ports, layers]


class GroupRequest(NamedTuple):
    plan: GroupPlan
    cell_id: int
    slot: int | None  # of the transmission
    start_prb: int
    num_prbs: int
    ue_ids: Sequence[int]
    bmdr_offsets: Sequence[float | None]  # None leaves it to the outer loop
    channel: Estimate | list[SrsSource]


class Group(NamedTuple):
    """A request whose channel is at hand."""

    request: GroupRequest
    estimate: Estimate

    @property
    def is_ageing(self) -> bool:
        """Whether it is to get a forecast."""
        return self.request.slot is not None and self.estimate.measured_at is not None


def given_estimate(channel: ChannelEstimate, plan: GroupPlan, slot: int | None) -> Estimate:
    matrices, layers_per_ue = in_white_noise(channel), plan.mcs.layers_per_ue
    check_layers("channel.h", matrices.shape[-1], layers_per_ue)
    if channel.slot is None:
        return Estimate(matrices, None)
    measured_at = checks.whole_number("channel.slot", channel.slot, 0, checks.MAX_SLOT)
    _check_not_before(slot, measured_at, "channel.slot")
    return Estimate(matrices, [measured_at] * len(layers_per_ue))


def sounded_estimate(
    request: GroupRequest, sources: Sequence[SrsSource], stored: Sequence[SrsReport | None]
) -> Estimate:
    """`stored` holds each UE's stored report."""
    ues = []
    for index, (source, layers) in enumerate(
        zip(sources, request.plan.mcs.layers_per_ue, strict=True)
    ):
        if (report := source.report or stored[index]) is None:
            cause = f"is missing, and ues[{index}] has no SRS report, neither given nor stored"
            raise InvalidInputError("channel.h", cause)
        try:
            precoder = _precoder(source.precoder, report.iq.shape[1], layers)
        except InvalidInputError as error:
            raise error.within(f"ues[{index}]") from None
        ues.append(SoundedUe(report, source.power_offset_db, precoder))
    soundings = Soundings.of(ues, request.start_prb, request.num_prbs)
    measured_at = [ue.report.slot for ue in ues]
    _check_not_before(request.slot, max(measured_at), "the slot of an SRS report")
    return Estimate(soundings, measured_at, [ue.report.power for ue in ues])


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
