"""A group's channel on the first PRBs of its allocation, with other precoders and powers."""

import math
from collections.abc import Sequence

import numpy as np

from linkadapt.arrays import Complex, Real
from linkadapt.channel.estimate import Matrices
from linkadapt.channel.hops import Piece
from linkadapt.channel.soundings import SampleGrid, SoundedUe, Soundings
from linkadapt.channel.whitening import GroupChannel


def sample_ends(source: Matrices | Soundings, num_prbs: int) -> Real:
    """Where each sample of a whole allocation ends, in PRBs from its start."""
    if isinstance(source, Matrices):
        return np.arange(1, len(source.h) + 1) * (num_prbs / len(source.h))
    return np.append(source.grid.first_prb[1:], float(num_prbs))


def narrowed(
    channel: GroupChannel,
    asked_prbs: int,
    num_prbs: int,
    layers: Sequence[int],
    precoders: Sequence[Complex | None],
    gains: Sequence[float],
) -> GroupChannel:
    """Each UE has its `layers`, a new precoder or None, and a gain in power."""
    source, model = channel
    if model is not None:
        model = model._replace(pilots=model.pilots._replace(num_prbs=num_prbs))
    if isinstance(source, Soundings):
        return GroupChannel(_of_reports(source, num_prbs, precoders, gains), model)
    by_layer = np.repeat(gains, layers)
    if model is not None and model.qualities is not None:
        model = model._replace(qualities=(qualities := model.qualities.copy()))
        qualities["noise"][:] *= by_layer
    ends = np.minimum(sample_ends(source, asked_prbs), num_prbs)
    count = math.ceil(len(ends) * num_prbs / asked_prbs)
    h = source.h[:count] * np.sqrt(by_layer, dtype=np.float32)
    weight = np.diff(ends[:count], prepend=0) / num_prbs
    return GroupChannel(Matrices(h, source.noise_power, weight), model)


def _of_reports(
    whole: Soundings, num_prbs: int, precoders: Sequence[Complex | None], gains: Sequence[float]
) -> Soundings:
    end_prb, ues = whole.start_prb + num_prbs, []
    for ue, precoder, gain in zip(whole.ues, precoders, gains, strict=True):
        pieces = [
            Piece(one.report, one.start_prb, min(one.end_prb, end_prb))
            for one in ue.pieces
            if one.start_prb < end_prb
        ]
        offset_db = ue.power_offset_db + 10 * math.log10(gain)
        ues.append(
            SoundedUe(
                pieces, ue.is_hopping, offset_db, ue.precoder if precoder is None else precoder
            )
        )
    grid, whitening = whole.grid, whole.whitening
    if end_prb < whole.ues[0].pieces[-1].end_prb:
        first_prb = grid.first_prb[: grid.first_prb.searchsorted(num_prbs)]
        widths = np.concatenate((first_prb[1:], (num_prbs,))) - first_prb
        grid = SampleGrid(first_prb, widths / num_prbs)
        whitening = None if whitening is None else whitening[: len(first_prb)]
    shape = len(grid.weight), whole.shape[1], sum([ue.precoder.shape[1] for ue in ues])
    return Soundings(ues, whole.start_prb, grid, shape, whitening)
