"""The part of a group's `Offsets` that follows from its channel, as one detector sees it."""

import math

from linkadapt.arrays import Records
from linkadapt.channel.batch import ChannelBatch, samples_of
from linkadapt.columns import UeRow
from linkadapt.decision.offsets import Offsets, swing_db
from linkadapt.kernels.compiler import inline
from linkadapt.slices import layers_of

# Equalisers report the SINR of their mean error, which the weakest PRBs set. A fade moves on before
# the UE transmits, so that counts by this weight, beside the mean in dB. Tuned on UMa.
_MEAN_ERROR_WEIGHT = 0.6


@inline
def complete_offsets(
    channels: ChannelBatch,
    group: int,
    ues: Records[UeRow],
    offsets: Records[Offsets],
    expects_feedback: bool,
) -> None:
    """`ues` and `offsets` are those of the group with this index. A UE takes its layers' mean."""
    for ue in range(len(ues)):
        ue_offsets = offsets[ue]
        layers = layers_of(ues[ue])
        losses = channels.losses[group, layers]
        measured = ue_offsets.measured
        loss_db = std_db = 0.0
        for layer in range(len(losses)):
            loss_db += losses[layer].loss_db / len(losses)
            std_db += losses[layer].std_db / len(losses)
        ue_offsets.bmdr_offset = ues[ue].own_bmdr_offset
        ue_offsets.receiver_loss_db = loss_db
        # The errors of an estimate are part of those that the measurements show.
        ue_offsets.estimate_std_db = 0.0 if measured.is_used else std_db
        if not expects_feedback:
            continue
        measured.linear_sinr_db = _linear_sinr_db(channels, group, layers)
        above_estimate_db = measured.from_measurements_db - measured.linear_sinr_db
        ue_offsets.forecast_db += measured.weight * above_estimate_db
        by_slope_db = ue_offsets.loop.slope * swing_db(ue_offsets, 0.0)
        ue_offsets.loop.origin_db += by_slope_db
        ue_offsets.outer_loop_db += by_slope_db


@inline
def _linear_sinr_db(channels: ChannelBatch, group: int, layers: slice) -> float:
    """The one SINR that a receiver would report for these layers."""
    samples = samples_of(channels.groups[group])
    mean_db = 0.0
    error = 0.0
    for sample in range(samples.start, samples.stop):
        share = channels.weight[sample] / (layers.stop - layers.start)
        for layer in range(layers.start, layers.stop):
            mean_db += share * channels.lmmse_sinr_db[sample, layer]
            error += share * channels.error_covariance[sample, layer, layer].real
    of_error_db = 10 * math.log10(max(1 / max(error, 1e-30) - 1, 1e-4))
    return mean_db + _MEAN_ERROR_WEIGHT * (of_error_db - mean_db)
