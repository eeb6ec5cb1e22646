"""The `lmmse` detector: unbiased LMMSE equalisation with exact Gaussian demapping."""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.linalg import gram_matrix
from linkadapt.offline.link.demapping import demap_equalised


def detect_lmmse(y: Complex, h: Complex, orders: Ints) -> Real:
    covariance = np.linalg.inv(gram_matrix(h) + np.eye(h.shape[-1]))
    error = np.einsum("sii->si", covariance).real[..., None]
    # The unbiased estimate is Wy / (1 − e) and its precision (1 − e) / e.
    weights = covariance @ h.conj().swapaxes(1, 2) / error
    return demap_equalised(weights.astype(np.complex64) @ y, 1 / error[..., 0] - 1, orders)
