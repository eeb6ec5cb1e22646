"""What each call does, from message to message, with no transport."""

from linkadapt import wire
from linkadapt.adapt.adapter import LinkAdapter
from linkadapt.adapt.checks import check_group_size
from linkadapt.adapt.types import Decision
from linkadapt.v1 import link_adaptation_pb2 as pb


def select_mcs(adapter: LinkAdapter, request: pb.SelectMcsRequest) -> Decision:
    check_group_size(len(request.ues))
    weight = request.efficiency_weight if request.HasField("efficiency_weight") else 1.0
    return adapter.select_mcs(
        wire.read_channel(request.channel),
        wire.read_allocation(request.allocation),
        [wire.read_ue(ue) for ue in request.ues],
        detectors=request.detectors,
        efficiency_weight=weight,
        search=wire.read_search(request.search),
    )
