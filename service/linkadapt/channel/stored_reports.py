"""Gathers the channels of groups that take their UEs' stored reports as they are.

It does for a whole slot, in one kernel, what `Soundings.of` and `gather` do for any request.
"""

from typing import Any, NamedTuple

import numpy as np

from linkadapt.arrays import Flags, Ints, Real, Records, dtype_of
from linkadapt.channel.batch import fits_one_batch
from linkadapt.channel.estimation_error import Pilots
from linkadapt.channel.pieces import Piece, Report, count_of_first_ue
from linkadapt.channel.quality import LayerQuality
from linkadapt.channel.soundings import Reports
from linkadapt.channel.whitening import Gathered, Source
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.prefetching import prefetch_bytes
from linkadapt.nr.tbs import MAX_PRBS

_SOURCE, _QUALITY = dtype_of(Source), dtype_of(LayerQuality)


class SoundedGroup(NamedTuple):
    num_ues: int
    start_prb: int
    pilots: Pilots


@one_type_kernel
def gather_stored(groups: Records[SoundedGroup], reports: Reports) -> tuple[Gathered, Ints, bool]:
    """Also the slot of each group's newest report, and whether the result is of any use. It is not
    if a report does not fit its group, or if the groups do not fit one batch."""
    sources: Any = np.zeros(len(groups), _SOURCE)
    no_qualities: Any = np.empty(0, _QUALITY)
    weight, newest_slots = np.empty(len(groups) * MAX_PRBS), np.zeros(len(groups), np.int64)
    is_edge, all_fit = np.empty(MAX_PRBS, np.bool_), True
    end_piece = end_ue = samples = most_layers = 0
    for index in range(len(groups)):
        group, source = groups[index], sources[index]
        source.start_prb, source.num_prbs = group.start_prb, group.pilots.num_prbs
        source.noise_power, source.pilots = 1.0, group.pilots
        source.has_reports = source.has_model = True
        source.num_antennas = reports.pieces[end_piece].report.num_antennas
        is_edge[:] = False
        for ue in range(end_ue, end_ue + group.num_ues):
            first_piece = end_piece
            end_piece += count_of_first_ue(reports.pieces[first_piece:])
            pieces, layers = reports.pieces[first_piece:end_piece], reports.weights[ue].num_layers
            served_prbs, newest_slot = _mark_edges(pieces, source, is_edge)
            all_fit &= served_prbs == source.num_prbs and layers <= pieces[0].report.num_ports
            all_fit &= pieces[0].report.num_antennas == source.num_antennas
            source.num_layers += layers
            newest_slots[index] = max(newest_slots[index], newest_slot)
        source.num_samples = _fill_weights(is_edge[: source.num_prbs], weight[samples:])
        end_ue, samples = end_ue + group.num_ues, samples + source.num_samples
        most_layers = max(most_layers, source.num_layers)
    gathered = Gathered(sources, weight[:samples], np.empty(0, np.complex64), no_qualities, reports)
    return gathered, newest_slots, all_fit and fits_one_batch(samples, most_layers)


@inline
def _mark_edges(pieces: Records[Piece], source: Source, is_edge: Flags) -> tuple[int, int]:
    """Marks the PRBs of the allocation, counted from its first, whose channel in one UE's `pieces`
    is not that of the PRB below. Returns how many PRBs they serve, and their newest slot there."""
    served_prbs = newest_slot = 0
    for index in range(len(pieces)):
        piece, report = pieces[index], pieces[index].report
        first = max(piece.start_prb, source.start_prb)
        end = min(piece.end_prb, source.start_prb + source.num_prbs)
        if first < end:
            served_prbs, newest_slot = served_prbs + end - first, max(newest_slot, report.slot)
            is_edge[first - source.start_prb] = True
            _prefetch_matrix(report, first, end)
            first_prg_edge = first + (report.start_prb - first) % report.prg_size
            for prb in range(first_prg_edge, end, report.prg_size):
                is_edge[prb - source.start_prb] = True
    return served_prbs, newest_slot


@inline
def _prefetch_matrix(report: Report, first_prb: int, end_prb: int) -> None:
    prg_bytes = 4 * report.num_ports * report.num_antennas
    first_prg = (first_prb - report.start_prb) // report.prg_size
    num_prgs = (end_prb - first_prb) // report.prg_size + 2  # with a part of one at each end
    prefetch_bytes(report.iq_address + first_prg * prg_bytes, num_prgs * prg_bytes)


@inline
def _fill_weights(is_edge: Flags, weight: Real) -> int:
    """Each edge starts a sample. Returns their number."""
    count = first = 0
    for end in range(1, len(is_edge) + 1):
        if end == len(is_edge) or is_edge[end]:
            weight[count], count, first = (end - first) / len(is_edge), count + 1, end
    return count
