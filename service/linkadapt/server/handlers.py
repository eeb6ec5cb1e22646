"""What each call does, from message to message, with no transport."""

from linkadapt import wire
from linkadapt.adapt.adapter import LinkAdapter
from linkadapt.adapt.types import Decision
from linkadapt.v1 import link_adaptation_pb2 as pb


def select_mcs(adapter: LinkAdapter, request: pb.SelectMcsRequest) -> Decision:
    weight = request.efficiency_weight if request.HasField("efficiency_weight") else 1.0
    return adapter.select_mcs(
        *wire.read_group(request),
        detectors=request.detectors,
        efficiency_weight=weight,
        search=wire.read_enum("search", request.search, wire.SEARCHES),
    )


def predict_link(adapter: LinkAdapter, request: pb.PredictLinkRequest) -> pb.PredictLinkResponse:
    links = adapter.predict_link(
        *wire.read_group(request),
        detector=request.detector,
        mapping=wire.read_enum("mapping", request.mapping, wire.MAPPINGS),
    )
    return wire.write_links(links, adapter.model_version)
