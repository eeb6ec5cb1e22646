"""A batch on its way from the channels to the grants. Its stages share it through a `Handle`."""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Records, dtype_of
from linkadapt.channel.batch import ChannelBatch
from linkadapt.decision.belief import Belief
from linkadapt.decision.grants import Choices, GrantRecord
from linkadapt.decision.offsets import Offsets
from linkadapt.decision.plan import DetectorArrays, PlanArrays
from linkadapt.kernels.compiler import one_type_kernel
from linkadapt.kernels.handles import Handle

_OFFSETS, _BELIEF, _GRANT = dtype_of(Offsets), dtype_of(Belief), dtype_of(GrantRecord)


class Deciding(NamedTuple):
    plan: PlanArrays
    detectors: DetectorArrays
    channels: ChannelBatch
    offsets: Records[Offsets]  # [detectors, UEs]. The tracker fills them, and the search adds more.
    is_tracked: bool  # feedback may come for its grants
    beliefs: Records[Belief]  # [UEs]. Only those are filled whose `Offsets` say so.
    choices: Choices  # the result


@one_type_kernel
def begin(
    plan: PlanArrays, detectors: DetectorArrays, channels: ChannelBatch, is_tracked: bool
) -> Handle[Deciding]:
    """With no offsets, beliefs or grants yet."""
    num_detectors, num_groups, num_ues = len(detectors.costs), len(plan.groups), len(plan.ues)
    offsets: Any = np.zeros((num_detectors, num_ues), _OFFSETS)
    beliefs: Any = np.empty(num_ues if is_tracked else 0, _BELIEF)
    grants: Any = np.zeros((num_detectors, num_ues), _GRANT)
    choices = Choices(
        grants=grants,
        out_of_range=np.zeros((num_detectors, num_groups), np.bool_),
        chosen=np.zeros(num_groups, np.int64),
    )
    return Handle(Deciding(plan, detectors, channels, offsets, is_tracked, beliefs, choices))


@one_type_kernel
def opened(batch: Handle[Deciding]) -> Deciding:
    """For Python. The arrays are the batch's own, and no copies."""
    return batch.value


@one_type_kernel
def choices_of(batch: Handle[Deciding]) -> Choices:
    """As `opened`, in a fraction of its time."""
    return batch.value.choices
