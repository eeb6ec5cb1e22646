"""PHY abstraction (section V of the paper): the error rates of given MCS, for many groups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import (
    Complex,
    Doubles1D,
    Doubles2D,
    Doubles3D,
    Flags,
    Ints,
    Real,
    Records,
    Records2D,
    zeros,
)
from linkadapt.channel.batch import ChannelBatch, LayerLoss
from linkadapt.channel.separation import despread
from linkadapt.decision.candidates import McsCandidate, waterfall_slope
from linkadapt.decision.detector import Traits
from linkadapt.decision.margin import NO_LINK_ERROR, LinkErrorLaw, UeBmdr, cer_and_bler
from linkadapt.kernels.compiler import kernel
from linkadapt.model.curves.awgn import awgn_bmdr, awgn_snr_db
from linkadapt.model.curves.sinr_mapping import EesmBeta, SinrMapping, eesm_beta, effective_sinr_db
from linkadapt.model.curves.table_format import PROBITS
from linkadapt.model.predictor.allocation_bmdr import AllocationBmdr, summarise
from linkadapt.model.predictor.network import Predictor
from linkadapt.values import LinkPredictions

_MIDDLE = PROBITS.index(0.0)


class Links(NamedTuple):
    """Groups of one shape, each UE with the MCS that it sends."""

    gram: Complex  # HᴴH at unit noise, [groups, samples, layers, layers]
    mcs: Records[McsCandidate]  # [groups, UEs]
    layers_per_ue: Sequence[int]
    bmdr_offsets: Sequence[float]  # [UEs]
    losses: Records[LayerLoss] | None = None  # [groups, layers]

    @property
    def layer_starts(self) -> Ints:
        return np.cumsum([0, *self.layers_per_ue])

    @property
    def orders(self) -> Ints:
        """[groups, layers]."""
        return np.repeat(self.mcs["modulation_order"], self.layers_per_ue, axis=1)


def by_bmdr(predictor: Predictor, traits: Traits, links: Links) -> LinkPredictions:
    predicted, out_of_range = predictor.each_group(links.gram, links.orders, links.losses)
    summaries, cumulative = summarise(predicted, links.layer_starts, traits.calibration)
    return _predictions(links, summaries, cumulative, traits.link_error, out_of_range)


def by_sinr(mapping: SinrMapping, betas: Sequence[EesmBeta], links: Links) -> LinkPredictions:
    """One effective SINR for each transport block, looked up on the AWGN curves."""
    groups = len(links.gram)
    channels = ChannelBatch.of_equal_groups(links.gram)
    if links.losses is not None:
        channels.losses[:] = links.losses
    errors = despread(channels, zero_forcing=False).error_covariance.diagonal(0, 1, 2).real
    sinr = np.maximum(1 / errors - 1, 0).reshape(links.gram.shape[:3])
    summaries = zeros(AllocationBmdr, *links.mcs.shape)
    for ue, ue_sinr in enumerate(np.split(sinr, links.layer_starts[1:-1], axis=2)):
        orders = links.mcs["modulation_order"][:, ue]
        rates = links.mcs["code_rate"][:, ue]
        for order, rate in set(zip(orders.tolist(), rates.tolist(), strict=True)):
            rows = (orders == order) & (rates == rate)
            beta = eesm_beta(betas, order, rate) if mapping == "eesm" else 1.0
            sinr_db = effective_sinr_db(mapping, ue_sinr[rows].reshape(rows.sum(), -1), order, beta)
            summaries["mean"][rows, ue] = awgn_bmdr(order, sinr_db)
    one_sample = np.ascontiguousarray(summaries["mean"][..., None])
    return _predictions(links, summaries, one_sample, NO_LINK_ERROR, np.zeros(groups, bool))


def _predictions(
    links: Links,
    summaries: Records[AllocationBmdr],
    cumulative: Real,
    link_error: LinkErrorLaw,
    out_of_range: Flags,
) -> LinkPredictions:
    estimate_std_db = np.zeros(links.mcs.shape)
    if links.losses is not None:
        estimate_std_db[:] = np.add.reduceat(links.losses["std_db"], links.layer_starts[:-1], 1)
        estimate_std_db /= links.layers_per_ue
    offsets = np.array(links.bmdr_offsets, np.float64)
    cer, bler = _error_rates(links.mcs, summaries, cumulative, estimate_std_db, offsets, link_error)
    effective_db = np.empty(links.mcs.shape)
    orders = links.mcs["modulation_order"]
    for order in np.unique(orders).tolist():
        effective_db[orders == order] = awgn_snr_db(order, summaries["mean"][orders == order])
    return LinkPredictions(
        bmdr=summaries["mean"].copy(),
        code_block_error_rate=cer,
        bler=bler,
        tbs_bits=links.mcs["tbs_bits"].copy(),
        num_code_blocks=links.mcs["num_code_blocks"].copy(),
        out_of_range=out_of_range,
        effective_sinr_db=effective_db,
    )


@kernel
def _error_rates(
    mcs: Records2D[McsCandidate],
    summaries: Records2D[AllocationBmdr],
    cumulative: Doubles3D,
    estimate_std_db: Doubles2D,
    offsets: Doubles1D,
    link_error: LinkErrorLaw,
) -> tuple[Real, Real]:
    """The CER and the BLER, each [groups, UEs]. What is uncertain of a channel's estimate adds to
    the predictor's error."""
    cer = np.empty(mcs.shape)
    bler = np.empty(mcs.shape)
    curve = np.empty(len(PROBITS))
    ends = np.empty(cumulative.shape[2])
    for sample in range(len(ends)):
        ends[sample] = (sample + 1) / len(ends)
    for group in range(len(mcs)):
        for ue in range(len(offsets)):
            summary = summaries[group, ue]
            estimate_std = estimate_std_db[group, ue] * waterfall_slope(mcs[group, ue], _MIDDLE)
            known = UeBmdr(
                cumulative=cumulative[group, ue],
                ends=ends,
                offset=offsets[ue],
                std=math.hypot(summary.std, estimate_std),
                tail=summary.tail,
                spread=summary.spread,
                link_error=link_error,
            )
            cer[group, ue], bler[group, ue] = cer_and_bler(mcs[group, ue], known, curve)
    return cer, bler
