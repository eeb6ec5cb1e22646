"""PHY abstraction (section V of the paper): the error rates of given MCS, for many groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.adapt import checks, reliability
from linkadapt.adapt.catalogue import Catalogue
from linkadapt.adapt.ladder import BLOCKS, ORDER, RATE, TBS_BITS
from linkadapt.adapt.types import LinkMapping
from linkadapt.arrays import Complex, Flags, Ints, Real
from linkadapt.channel.linalg import lmmse_sinr
from linkadapt.errors import InvalidInputError
from linkadapt.model.allocation_stats import BMDR, summarise
from linkadapt.model.awgn import awgn_bmdr
from linkadapt.model.manifest import EesmBeta
from linkadapt.model.sinr_mapping import SinrMapping, eesm_beta, effective_sinr_db
from linkadapt.nr.tbs import Allocation


@dataclass(frozen=True, slots=True, eq=False)
class LinkPredictions:
    """Arrays of shape [groups, UEs], but for `out_of_range`, which is [groups]."""

    bmdr: Real
    code_block_error_rate: Real  # the mean over the transport block's code blocks
    bler: Real
    tbs_bits: Ints
    num_code_blocks: Ints
    out_of_range: Flags

    @property
    def expected_bits(self) -> Real:
        """The expected throughput of one slot, with no retransmission."""
        return np.asarray(self.tbs_bits * (1 - self.bler))

    def sample_acks(self, rng: np.random.Generator) -> Flags:
        """True for each transport block that decodes in one draw."""
        return rng.random(self.bler.shape) >= self.bler


class Groups(NamedTuple):
    gram: Complex  # [groups, samples, layers, layers]
    rungs: Real  # [groups, UEs, ladder.WIDTH]
    layer_starts: Ints  # [UEs + 1]
    offsets: Real  # [UEs]


def checked_groups(
    catalogue: Catalogue,
    gram: Complex,
    allocation: Allocation,
    mcs: ArrayLike,
    layers_per_ue: Sequence[int] | None,
    mcs_table: str,
) -> Groups:
    allocation, total = checks.check_allocation(allocation), gram.shape[-1]
    layers = [
        checks.whole_number("layers_per_ue", own, 1, checks.MAX_LAYERS_PER_UE)
        for own in ([1] * total if layers_per_ue is None else layers_per_ue)
    ]
    if sum(layers) != total:
        raise InvalidInputError(
            "h", f"has {total} layers, but layers_per_ue adds up to {sum(layers)}"
        )
    checks.known_names("mcs_table", [mcs_table], list(catalogue.mcs_tables), "there are")
    shape, top = (len(gram), len(layers)), len(catalogue.mcs_tables[mcs_table]) - 1
    try:
        indices = np.broadcast_to(mcs, shape)
    except ValueError:
        raise InvalidInputError("mcs", f"must have the shape {shape}: [groups, UEs]") from None
    if indices.dtype.kind not in "iu" or not 0 <= indices.min() <= indices.max() <= top:
        raise InvalidInputError("mcs", f"must hold whole numbers from 0 to {top}")
    tables = [catalogue.ladders.for_table(allocation, mcs_table, own) for own in layers]
    rungs = np.stack([table[own] for table, own in zip(tables, indices.T, strict=True)], axis=1)
    return Groups(gram, rungs, np.cumsum([0, *layers]), np.zeros(len(layers)))


def predict(
    catalogue: Catalogue, groups: Groups, detector: str, mapping: LinkMapping
) -> LinkPredictions:
    """With no `detector`, the first enabled one that can serve the groups."""
    checks.one_of("mapping", mapping, LinkMapping)
    if mapping == "bmdr":
        return _by_bmdr(catalogue, groups, detector)
    if detector not in ("", "lmmse"):
        raise InvalidInputError("mapping", f"{mapping} needs an SINR, which only lmmse has")
    eesm = catalogue.bundle.manifest.eesm
    if mapping == "eesm" and eesm is None:
        raise InvalidInputError("mapping", "the bundle has no β: run `linkadapt tables eesm`")
    return _by_sinr(mapping, eesm.betas if eesm else (), groups)


def _by_bmdr(catalogue: Catalogue, groups: Groups, detector: str) -> LinkPredictions:
    gram, rungs, layer_starts, offsets = groups
    orders = np.repeat(rungs[..., ORDER].astype(np.int64), np.diff(layer_starts), axis=1)
    layers, common = gram.shape[-1], bool((orders == orders[:, :1]).all())
    receiver = catalogue.receivers("detector", [detector] if detector else [], layers, common)[0]
    predictor = catalogue.bundle.detectors[receiver.name].predictor(layers)
    bmdr, std, outside = predictor.each_group(gram, orders)
    stats, running = summarise(bmdr, std, layer_starts, receiver.calibration)
    return _predictions(rungs, stats, running, offsets, receiver.link, outside)


def _by_sinr(mapping: SinrMapping, betas: Sequence[EesmBeta], given: Groups) -> LinkPredictions:
    """One effective SINR for each transport block, looked up on the AWGN curves."""
    gram, rungs, layer_starts, offsets = given
    groups, samples, layers, _ = gram.shape
    sinr = lmmse_sinr(gram.reshape(-1, layers, layers)).reshape(groups, samples, layers)
    stats = np.zeros((*rungs.shape[:2], 3))
    for ue, own in enumerate(np.split(sinr, layer_starts[1:-1], axis=2)):
        kinds, member = np.unique(rungs[:, ue, [ORDER, RATE]], axis=0, return_inverse=True)
        for kind, (bits, rate) in enumerate(kinds):
            rows, order = member.ravel() == kind, int(bits)
            beta = eesm_beta(betas, order, rate) if mapping == "eesm" else 1.0
            sinr_db = effective_sinr_db(mapping, own[rows].reshape(rows.sum(), -1), order, beta)
            stats[rows, ue, BMDR] = awgn_bmdr(order, sinr_db)
    running = stats[..., BMDR, None] * np.arange(2)
    return _predictions(
        rungs, stats, running, offsets, reliability.NO_LINK_ERROR, np.zeros(groups, bool)
    )


def _predictions(
    rungs: Real, stats: Real, running: Real, offsets: Real, link: reliability.Link, outside: Flags
) -> LinkPredictions:
    cer, bler = reliability.error_rates(rungs, stats, running, offsets, link)
    sizes, blocks = (rungs[..., column].astype(np.int64) for column in (TBS_BITS, BLOCKS))
    return LinkPredictions(stats[..., BMDR], cer, bler, sizes, blocks, outside)
