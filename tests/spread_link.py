"""A slot with transform precoding (TS 38.211 clause 6.3.1.4): DFT, LMMSE, inverse DFT and LDPC."""

from collections.abc import Sequence

import numpy as np

from linkadapt.arrays import Complex, Ints
from linkadapt.channel.linalg import gram_matrix
from linkadapt.nr.mcs import PI2_BPSK, Mcs
from linkadapt.nr.segmentation import transport_block
from linkadapt.nr.tbs import SUBCARRIERS_PER_PRB, Allocation
from linkadapt.offline.link.bmdr import receive
from linkadapt.offline.link.demapping import modulate
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.link.transport import TransportCoder


def count_spread_errors(
    h: Complex, allocation: Allocation, grants: Sequence[Mcs], slots: int, rng: np.random.Generator
) -> Ints:
    """As `link.count_block_errors`, for UEs of one layer and data that fills whole symbols."""
    carriers, res = allocation.num_prbs * SUBCARRIERS_PER_PRB, allocation.data_res
    coders = [
        TransportCoder(transport_block(allocation, mcs, 1), 1 + ue) for ue, mcs in enumerate(grants)
    ]
    payloads = [rng.integers(2, size=(slots, c.block.tbs_bits), dtype=np.uint8) for c in coders]
    turns = np.exp(1j * np.pi * (0.25 + 0.5 * (np.arange(res) % 2)))  # clause 5.1.1
    symbols = []
    for coder, payload, mcs in zip(coders, payloads, grants, strict=True):
        bits, order = coder.encode(payload), mcs.modulation_order
        symbols.append(
            (1 - 2.0 * bits) * turns
            if order == PI2_BPSK
            else modulate(bits.reshape(slots, res, order))
        )
    # [subcarriers, UEs, OFDM symbols of all slots]
    spread = np.fft.fft(np.reshape(symbols, (len(grants), -1, carriers)), norm="ortho").transpose(
        2, 0, 1
    )
    h = h[np.arange(carriers) * len(h) // carriers]
    covariance = np.linalg.inv(gram_matrix(h) + np.eye(len(grants)))
    equalised = covariance @ h.conj().swapaxes(1, 2) @ receive(h, spread.astype(np.complex64), rng)
    estimates = (
        np.fft.ifft(equalised, axis=0, norm="ortho").transpose(1, 2, 0).reshape(-1, slots, res)
    )
    errors = []
    for ue, (coder, mcs) in enumerate(zip(coders, grants, strict=True)):
        error = covariance[:, ue, ue].real.mean()
        if mcs.modulation_order == PI2_BPSK:
            llrs = -4 * (estimates[ue] / turns).real / error
        else:  # the AWGN channel that this estimate would come from
            gain = np.sqrt(1 / error - 1)
            y = (estimates[ue] * gain / (1 - error)).reshape(1, 1, -1).astype(np.complex64)
            llrs = detect_lmmse(
                y, np.full((1, 1, 1), gain, np.complex64), np.array([mcs.modulation_order])
            )[0].T
        decoded, crc_holds = coder.decode(llrs.reshape(slots, -1).astype(np.float32))
        errors.append(np.sum(~crc_holds | (decoded != payloads[ue]).any(axis=1)))
    return np.array(errors)
