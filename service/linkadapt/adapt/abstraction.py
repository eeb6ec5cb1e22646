"""PHY abstraction (section V of the paper): the error rates of given MCS, for many groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from linkadapt.adapt import checks, needs, reliability
from linkadapt.adapt.catalogue import Catalogue, check_layers
from linkadapt.adapt.ladder import BLOCKS, ORDER, RATE, TBS_BITS
from linkadapt.adapt.types import LinkMapping, LinkPrediction, Ue
from linkadapt.arrays import Complex, Flags, Ints, Real
from linkadapt.channel.batch import despread
from linkadapt.channel.linalg import lmmse_sinr
from linkadapt.errors import InvalidInputError
from linkadapt.model.bundle.manifest import EesmBeta
from linkadapt.model.curves.awgn import awgn_bmdr
from linkadapt.model.curves.sinr_mapping import SinrMapping, eesm_beta, effective_sinr_db
from linkadapt.model.predictor.allocation_bmdr import BMDR, RUNNING, summarise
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
    precoded: bool = False  # some UE is, and `gram` is after de-spreading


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
        checks.whole_number("layers_per_ue", own, 1, needs.MAX_LAYERS_PER_UE)
        for own in ([1] * total if layers_per_ue is None else layers_per_ue)
    ]
    if sum(layers) != total:
        raise InvalidInputError(
            "h", f"has {total} layers, but layers_per_ue adds up to {sum(layers)}"
        )
    key = needs.table_key(mcs_table, catalogue.mcs_tables)
    shape, top = (len(gram), len(layers)), len(catalogue.mcs_tables[key]) - 1
    try:
        indices = np.broadcast_to(mcs, shape)
    except ValueError:
        raise InvalidInputError("mcs", f"must have the shape {shape}: [groups, UEs]") from None
    if indices.dtype.kind not in "iu" or not 0 <= indices.min() <= indices.max() <= top:
        raise InvalidInputError("mcs", f"must hold whole numbers from 0 to {top}")
    tables = [catalogue.ladders.for_table(allocation, key, own) for own in layers]
    rungs = np.stack([table[own] for table, own in zip(tables, indices.T, strict=True)], axis=1)
    return Groups(gram, rungs, np.cumsum([0, *layers]), np.zeros(len(layers)))


def predict_group(
    catalogue: Catalogue,
    gram: Complex,
    allocation: Allocation,
    ues: Sequence[Ue],
    detector: str,
    mapping: LinkMapping,
) -> tuple[LinkPrediction, ...]:
    ladders = catalogue.ladders_of(allocation, ues)
    ue_ids, given = checks.identities(ues)
    check_layers("channel.h", gram.shape[-1], ladders)
    for place, ue in enumerate(ues):
        if ue.fixed_mcs is None:
            raise InvalidInputError(f"ues[{place}].fixed_mcs", "is missing")
    if ladders.precoded is not None:
        gram = despread(gram, ladders.precoded)
    offsets = np.array([offset or 0.0 for offset in given], np.float64)
    groups = Groups(
        gram[None], ladders.rungs[None], ladders.layer_starts, offsets, ladders.precoded is not None
    )
    links = predict(catalogue, groups, detector, mapping)
    columns = (links.bmdr, links.code_block_error_rate, links.bler, links.tbs_bits)
    return tuple(
        LinkPrediction(ue_id, bmdr, cer, bler, tbs_bits, bool(links.out_of_range[0]))
        for ue_id, bmdr, cer, bler, tbs_bits in zip(
            ue_ids, *(c[0].tolist() for c in columns), strict=True
        )
    )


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
    gram, rungs, layer_starts, offsets, precoded = groups
    orders = np.repeat(rungs[..., ORDER].astype(np.int64), np.diff(layer_starts), axis=1)
    layers, common = gram.shape[-1], bool((orders == orders[:, :1]).all())
    wanted = [detector] if detector else []
    receiver = catalogue.receivers("detector", wanted, layers, common, precoded)[0]
    predictor = catalogue.bundle.detectors[receiver.name].predictor(layers)
    bmdr, std, outside = predictor.each_group(gram, orders)
    stats = summarise(bmdr, std, layer_starts, receiver.calibration)
    return _predictions(rungs, stats, offsets, receiver.link, outside)


def _by_sinr(mapping: SinrMapping, betas: Sequence[EesmBeta], given: Groups) -> LinkPredictions:
    """One effective SINR for each transport block, looked up on the AWGN curves."""
    gram, rungs, layer_starts, offsets, _ = given
    groups, samples, layers, _ = gram.shape
    sinr = lmmse_sinr(gram.reshape(-1, layers, layers)).reshape(groups, samples, layers)
    stats = np.zeros((*rungs.shape[:2], RUNNING + 2))
    for ue, own in enumerate(np.split(sinr, layer_starts[1:-1], axis=2)):
        kinds, member = np.unique(rungs[:, ue, [ORDER, RATE]], axis=0, return_inverse=True)
        for kind, (bits, rate) in enumerate(kinds):
            rows, order = member.ravel() == kind, int(bits)
            beta = eesm_beta(betas, order, rate) if mapping == "eesm" else 1.0
            sinr_db = effective_sinr_db(mapping, own[rows].reshape(rows.sum(), -1), order, beta)
            stats[rows, ue, BMDR] = awgn_bmdr(order, sinr_db)
    stats[..., RUNNING + 1] = stats[..., BMDR]
    return _predictions(rungs, stats, offsets, reliability.NO_LINK_ERROR, np.zeros(groups, bool))


def _predictions(
    rungs: Real, stats: Real, offsets: Real, link: reliability.Link, outside: Flags
) -> LinkPredictions:
    cer, bler = reliability.error_rates(rungs, stats, offsets, link)
    sizes, blocks = (rungs[..., column].astype(np.int64) for column in (TBS_BITS, BLOCKS))
    return LinkPredictions(stats[..., BMDR], cer, bler, sizes, blocks, outside)
