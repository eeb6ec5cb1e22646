"""Uplink MU-MIMO link adaptation for any detector.

The names in `__all__` and the generated `linkadapt.v1` are the public Python API. Every other
module may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from linkadapt.adapt.abstraction import LinkPredictions
    from linkadapt.adapt.adapter import LinkAdapter
    from linkadapt.adapt.types import (
        Candidate,
        Decision,
        Decisions,
        Feedback,
        Grant,
        LinkPrediction,
        Ue,
    )
    from linkadapt.channel.estimate import ChannelEstimate
    from linkadapt.client import Client
    from linkadapt.errors import (
        BundleError,
        InvalidInputError,
        LimitError,
        LinkAdaptError,
        ServerError,
    )
    from linkadapt.nr.tbs import Allocation

__all__ = [
    "Allocation",
    "BundleError",
    "Candidate",
    "ChannelEstimate",
    "Client",
    "Decision",
    "Decisions",
    "Feedback",
    "Grant",
    "InvalidInputError",
    "LimitError",
    "LinkAdaptError",
    "LinkAdapter",
    "LinkPrediction",
    "LinkPredictions",
    "ServerError",
    "Ue",
]

# Loaded on first use, so that the stubs alone import neither numba nor ONNX Runtime.
_MODULES = ("errors", "nr.tbs", "adapt.types", "channel.estimate", "client", "adapt.adapter")


def __getattr__(name: str) -> object:
    for module in _MODULES if name in __all__ else ():
        if found := getattr(import_module(f"linkadapt.{module}"), name, None):
            return found
    raise AttributeError(f"module 'linkadapt' has no attribute {name!r}")
