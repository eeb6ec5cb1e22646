"""Runs every kernel through the real request path, before the first caller waits on it."""

from contextlib import suppress

import numpy as np
from google.protobuf.message import DecodeError

from linkadapt import checks, wire
from linkadapt.channel.estimate import ChannelEstimate, Source
from linkadapt.engine import Engine
from linkadapt.errors import InvalidInputError
from linkadapt.nr.tbs import Allocation
from linkadapt.request.configuration import Configuration
from linkadapt.server.entry_limits import EntryLimits
from linkadapt.server.handlers import Handlers
from linkadapt.server.metrics import Metrics
from linkadapt.server.settings import load_settings
from linkadapt.tracking.receiver_table import Table, summary
from linkadapt.tracking.tracker import Tracker
from linkadapt.tracking.ue_table import StateLimits
from linkadapt.v1 import link_adaptation_pb2 as pb
from linkadapt.values import Ue

_REPORT = pb.SrsReport(
    slot=0,
    num_ports=1,
    num_antennas=1,
    num_prgs=4,
    prg_size=1,
    channel_matrix=b"12345678",
    snr_db=5,
)


def warm_up(configuration: Configuration) -> None:
    """It leaves no trace in the server's state or metrics."""
    handlers = Handlers(
        configuration, Engine(Tracker(StateLimits()), configuration.receiver), Metrics()
    )
    handlers.StoreSrs(pb.StoreSrsRequest(reports=[_REPORT]), bool)
    _warm_up_stream(handlers)
    _warm_up_choices(handlers)
    _warm_up_rare_paths(handlers)
    with suppress(DecodeError):
        EntryLimits(pb.StoreSrsRequest.DESCRIPTOR, {}).check(bytes(2 * checks.MAX_ITEMS))
    handlers.SetCellState(handlers.GetCellState(pb.GetCellStateRequest(), bool), bool)
    handlers.SetCellState(pb.CellState(format_version=1, ues=[pb.UeState(nacks=1)]), bool)
    for layers, noise, precoded in (
        (1, 0.1, False),
        (2, 0.1, False),
        (2, 1e-20, False),
        (2, 0.1, True),
    ):
        source: Source | None = "srs" if layers == 1 else None
        channel = ChannelEstimate(np.ones((2, 2, layers)), noise, slot=0, source=source)
        selection, link = pb.SelectMcsRequest(slot=4), pb.PredictLinkRequest()
        for request, mcs in ((selection, None), (link, 0)):
            ues = [Ue(ue, fixed_mcs=mcs, transform_precoding=precoded) for ue in range(layers)]
            wire.fill_group(request, channel, Allocation(4), ues)
        # A bundle may serve single layers only, or have no linear detector.
        with suppress(InvalidInputError):
            handlers.SelectMcs(selection, bool)
            handlers.PredictLink(link, bool)
            link.mapping = pb.MAPPING_MIESM
            handlers.PredictLink(link, bool)


def _warm_up_stream(handlers: Handlers) -> None:
    """A usual group takes the ordinary way at first, and then the short cut. That gives up on a new
    UE's report, and on a UE that has none."""
    report = pb.SrsReport()
    report.CopyFrom(_REPORT)
    ack, report.ue_id = pb.Feedback(outcome=pb.Feedback.OUTCOME_ACK), 1
    for ue_id in (0, 0, 2):
        group = pb.SelectMcsRequest(allocation=pb.Allocation(num_prbs=4), ues=[pb.Ue(ue_id=ue_id)])
        slot = pb.SlotRequest(slot=4, feedback=[ack], srs_reports=[report], groups=[group])
        handlers.StreamSlots(slot.SerializeToString(), lambda: True)
    handlers.ReportFeedback(pb.ReportFeedbackRequest(feedback=[ack]), bool)
    handlers.ReleaseUes(pb.ReleaseUesRequest(ue_ids=[1]), bool)


def _warm_up_rare_paths(handlers: Handlers) -> None:
    """A cell's summary of what it has learnt, and reports in coloured noise."""
    summary(None, [Table()])
    request = pb.SelectMcsRequest(allocation=pb.Allocation(num_prbs=4), ues=[pb.Ue()])
    request.channel.noise_power = 2
    handlers.SelectMcs(request, bool)


def _warm_up_choices(handlers: Handlers) -> None:
    """A codebook and a choice of PRBs, and then a retransmission."""
    report = pb.SrsReport()
    report.CopyFrom(_REPORT)
    report.num_ports, report.num_antennas, report.num_prgs, report.prg_size = 2, 2, 1, 4
    ue, allocation = (
        pb.Ue(srs=pb.SrsSource(report=report, codebook=pb.Codebook())),
        pb.Allocation(num_prbs=4),
    )
    first = handlers.SelectMcs(
        pb.SelectMcsRequest(allocation=allocation, ues=[ue], min_prbs=1), bool
    )
    ue.retransmission.decision_id = first.decision_id
    handlers.SelectMcs(pb.SelectMcsRequest(allocation=allocation, ues=[ue], min_prbs=1), bool)


if __name__ == "__main__":  # fills the kernel cache, as the container's build does
    warm_up(load_settings().configuration())
