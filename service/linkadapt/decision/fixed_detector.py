"""A receiver that picks its detector by a group's layers and modulation, and not as it is told.

The decision then chooses a modulation, and the detector follows. Each detector is searched only
over the modulations on which the receiver runs it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import from_bytes
from linkadapt.columns import UeRow
from linkadapt.decision.detector import DetectorNetwork, Detectors
from linkadapt.decision.grants import Choices
from linkadapt.decision.plan import Plan
from linkadapt.nr.mcs import ALL_ORDERS
from linkadapt.nr.qam import NAMES


class FixedDetector(NamedTuple):
    """The receiver runs it on every group of `num_layers` up to `max_order`, and on no other. The
    layers of such a group share one modulation."""

    name: str
    num_layers: int
    max_order: int

    def __str__(self) -> str:
        highest = NAMES[self.max_order]
        return f"the receiver runs {self.name} on {self.num_layers} layers up to {highest}"

    def order_indices(self, detector: str, num_layers: int) -> range:
        """Those of the modulations on which the receiver may run `detector`."""
        first_above = self.max_order // 2 + 1 if num_layers == self.num_layers else 0
        if detector == self.name:
            return range(first_above)
        return range(first_above, len(ALL_ORDERS))


def with_fixed_detector(detectors: Detectors, fixed: FixedDetector) -> Detectors:
    """Cuts each network down to the groups and modulations that the receiver leaves it."""
    networks = [
        part
        for network in detectors.networks
        for part in _parts(network, detectors.names[network.detector], fixed)
    ]
    # `withdraw_missed` needs the lower modulations decided first.
    networks.sort(key=lambda part: part.order_indices.start if part.order_indices else 0)
    return detectors._replace(networks=networks)


def _parts(network: DetectorNetwork, name: str, fixed: FixedDetector) -> Iterator[DetectorNetwork]:
    layers = fixed.num_layers
    if network.min_layers <= layers <= network.max_layers:
        yield network._replace(
            min_layers=layers,
            max_layers=layers,
            traits=network.traits._replace(common_order=True),
            order_indices=fixed.order_indices(name, layers),
        )
    if name == fixed.name:
        return
    if network.min_layers < layers:
        yield network._replace(max_layers=min(network.max_layers, layers - 1))
    if network.max_layers > layers:
        yield network._replace(min_layers=max(network.min_layers, layers + 1))


def within_orders(plan: Plan, order_indices: range) -> Plan:
    """With only the MCS candidates of these modulations."""
    ues = from_bytes(UeRow, [plan.ues.tobytes()])
    starts = plan.ues["candidate_starts"]
    first = starts[:, order_indices.start, None]
    end = starts[:, order_indices.stop, None]
    ues["candidate_starts"][:] = np.minimum(np.maximum(starts, first), end)
    return plan._replace(ues=ues)


def withdraw_missed(plan: Plan, network: DetectorNetwork, choices: Choices) -> None:
    """A UE that misses its target must get its most robust MCS. So a detector that has only the
    high modulations is no candidate where it misses one, if another detector is."""
    is_met = choices.grants["target_met"][network.detector]
    meets_all = np.logical_and.reduceat(is_met, plan.groups["first_ue"])
    is_own = plan.groups["num_layers"] == network.min_layers
    has_other = choices.is_candidate.sum(axis=0) > 1
    choices.is_candidate[network.detector, is_own & has_other & ~meets_all] = False
