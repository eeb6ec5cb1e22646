"""The `kbestK` and `kbestK-plain` detectors. docs/detectors.md defines them."""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.linalg import detection_order, gram_matrix
from linkadapt.kernels.compiler import generic_kernel
from linkadapt.offline.link.demapping import to_lanes
from linkadapt.offline.link.kbest_search import search
from linkadapt.offline.link.lmmse import detect_lmmse

PLAIN_CLIP = 5.0
_LIST_WEIGHT = 0.75


def detect_kbest(y: Complex, h: Complex, orders: Ints, *, paths: int) -> Real:
    listed, spread = _list_llrs(y, h, orders, paths, plain=False)
    return _blend(listed, spread, np.ascontiguousarray(detect_lmmse(y, h, orders)))


def detect_kbest_plain(y: Complex, h: Complex, orders: Ints, *, paths: int) -> Real:
    listed, _ = _list_llrs(y, h, orders, paths, plain=True)
    return listed[..., : y.shape[-1]].clip(-PLAIN_CLIP, PLAIN_CLIP)


def _list_llrs(y: Complex, h: Complex, orders: Ints, paths: int, plain: bool) -> tuple[Real, Real]:
    layers = detection_order(gram_matrix(h), plain)
    # Cholesky puts the first detected layer last.
    h = np.take_along_axis(h, layers[:, None, ::-1], axis=2)
    gram = gram_matrix(h)
    # Plain QR gets just enough loading to factor a channel with more layers than antennas.
    loading = 1e-12 * (1 + np.einsum("sii->s", gram).real[:, None, None]) if plain else 1.0
    lower = np.linalg.cholesky(gram + loading * np.eye(len(orders)))
    project = np.linalg.solve(lower, h.conj().swapaxes(1, 2))[:, ::-1].astype(np.complex64)
    r = np.ascontiguousarray(lower.conj().swapaxes(1, 2)[:, ::-1, ::-1])
    return search(to_lanes(project @ y), r, layers, orders, paths, 0.0 if plain else 1.0)


@generic_kernel
def _blend(listed: Real, spread: Real, linear: Real) -> Real:
    out = np.empty_like(linear)
    for sample in range(out.shape[0]):
        for bit in range(out.shape[1]):
            for draw in range(out.shape[2]):
                llr, guide = listed[sample, bit, draw], linear[sample, bit, draw]
                floor = spread[sample, draw] + np.float32(1)
                if llr == np.inf:
                    llr = max(floor, guide)
                elif llr == -np.inf:
                    llr = min(-floor, guide)
                out[sample, bit, draw] = _LIST_WEIGHT * llr + (1 - _LIST_WEIGHT) * guide
    return out
