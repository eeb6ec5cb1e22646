"""Samples that lie outside what a network was trained on, and their nearest stand-ins."""

from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Complex, Flags, Flags1D, Ints1D
from linkadapt.channel.batch import ChannelBatch
from linkadapt.kernels.compiler import kernel
from linkadapt.model.predictor.description import Network

# The top of the training range has few rows, so a stand-in keeps this far below it.
_INSIDE_DB = 10.0
_AMPLE_SNR = 1e3  # 30 dB: a layer that is weakened to this still carries the top MCS


class TrainingRange(NamedTuple):
    least_snr_db: float
    most_snr_db: float
    least_sinr_db: float
    most_sinr_db: float
    most_interference_loss_db: float  # SNR less LMMSE SINR

    @classmethod
    def of(cls, network: Network) -> "TrainingRange":
        return cls(*network.snr_db, *network.lmmse_sinr_db, network.max_interference_loss_db)


@kernel
def find_outside(
    channels: ChannelBatch,
    groups: Ints1D,
    known: TrainingRange,
    samples: Flags1D,
    in_group: Flags1D,
) -> bool:
    """Among `groups`, marks the `samples` with a layer outside the range, and in `in_group` the
    groups with such a sample. Returns whether there is any."""
    found = False
    for index in groups:
        group = channels.groups[index]
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            for layer in range(group.num_layers):
                snr_db = channels.snr_db[sample, layer]
                sinr_db = channels.lmmse_sinr_db[sample, layer]
                if not (
                    known.least_snr_db <= snr_db <= known.most_snr_db
                    and known.least_sinr_db <= sinr_db <= known.most_sinr_db
                    and snr_db - sinr_db <= known.most_interference_loss_db
                ):
                    samples[sample] = in_group[index] = found = True
    return found


def with_stand_ins(channels: ChannelBatch, outside: Flags, known: TrainingRange) -> ChannelBatch:
    """The batch, with a like channel that the network knows for each sample `outside`."""
    highest_snr = 10 ** ((known.most_snr_db - _INSIDE_DB) / 10)
    return channels.with_gram(_weakened(channels, outside, highest_snr))


@kernel
def _weakened(channels: ChannelBatch, outside: Flags1D, highest_snr: float) -> Complex:
    """All layers are weakened alike while that harms none, and then the strongest alone."""
    gram = channels.gram.copy()
    gain = np.empty(gram.shape[1])
    for index in range(len(channels.groups)):
        group = channels.groups[index]
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            if not outside[sample]:
                continue
            matrix = gram[sample]
            weakest = np.inf
            strongest = 0.0
            for i in range(group.num_layers):
                weakest = min(weakest, matrix[i, i].real)
                strongest = max(strongest, matrix[i, i].real)
            common_loss = max(min(strongest / highest_snr, weakest / _AMPLE_SNR), 1.0)
            for i in range(group.num_layers):
                gain[i] = 1 / np.sqrt(max(matrix[i, i].real / highest_snr, common_loss))
            for i in range(group.num_layers):
                for j in range(group.num_layers):
                    matrix[i, j] *= gain[i] * gain[j]
    return gram
