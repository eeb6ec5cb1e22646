"""Uplink MU-MIMO link adaptation for any detector.

The names in `__all__` and the generated `linkadapt.v1` are the public Python API. Every other
module may change.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

# ONNX Runtime uploads telemetry unless this is set before it loads. Every module of the package,
# and so every command and worker, runs this line first.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

if TYPE_CHECKING:
    from linkadapt.adapter import LinkAdapter
    from linkadapt.channel.estimate import ChannelEstimate
    from linkadapt.channel.receiver import Receiver
    from linkadapt.client.client import Client
    from linkadapt.client.stream import SlotStream
    from linkadapt.errors import (
        BundleError,
        InvalidInputError,
        LimitError,
        LinkAdaptError,
        ServerError,
    )
    from linkadapt.nr.dmrs import Dmrs
    from linkadapt.nr.tbs import Allocation
    from linkadapt.values import (
        Candidate,
        Codebook,
        Decision,
        Decisions,
        Feedback,
        Grant,
        Group,
        GroupScore,
        Harq,
        LinkPrediction,
        LinkPredictions,
        MappedMcs,
        PlannedGroup,
        PowerHeadroom,
        Retransmission,
        SlotAnswer,
        SlotDemand,
        SlotPlan,
        SrsReport,
        SrsSource,
        Transmission,
        Ue,
        WeightedUe,
    )

__all__ = [
    "Allocation",
    "BundleError",
    "Candidate",
    "ChannelEstimate",
    "Client",
    "Codebook",
    "Decision",
    "Decisions",
    "Dmrs",
    "Feedback",
    "Grant",
    "Group",
    "GroupScore",
    "Harq",
    "InvalidInputError",
    "LimitError",
    "LinkAdaptError",
    "LinkAdapter",
    "LinkPrediction",
    "LinkPredictions",
    "MappedMcs",
    "PlannedGroup",
    "PowerHeadroom",
    "Receiver",
    "Retransmission",
    "ServerError",
    "SlotAnswer",
    "SlotDemand",
    "SlotPlan",
    "SlotStream",
    "SrsReport",
    "SrsSource",
    "Transmission",
    "Ue",
    "WeightedUe",
]

# Loaded on first use, so that only `LinkAdapter` imports numba and ONNX Runtime.
_MODULES = (
    "errors",
    "nr.tbs",
    "values",
    "channel.estimate",
    "channel.receiver",
    "client.client",
    "adapter",
)


def __getattr__(name: str) -> object:
    for module in _MODULES if name in __all__ else ():
        if found := getattr(import_module(f"linkadapt.{module}"), name, None):
            return found
    raise AttributeError(f"module 'linkadapt' has no attribute {name!r}")
