"""The `zf` detector: zero forcing with exact Gaussian demapping."""

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.channel.linalg import ZERO_FORCING_LOADING, gram_matrix
from linkadapt.offline.link.demapping import demap_equalised


def detect_zf(y: Complex, h: Complex, orders: Ints) -> Real:
    """The estimate (HᴴH)⁻¹Hᴴy has the error variance [(HᴴH)⁻¹]ᵢᵢ."""
    gram = gram_matrix(h)
    loading = ZERO_FORCING_LOADING * (1 + np.einsum("sii->s", gram).real)
    inverse = np.linalg.inv(gram + loading[:, None, None] * np.eye(h.shape[-1]))
    precision = 1 / np.einsum("sii->si", inverse).real
    weights = precision[..., None] * inverse @ h.conj().swapaxes(1, 2)
    return demap_equalised(weights.astype(np.complex64) @ y, precision, orders)
