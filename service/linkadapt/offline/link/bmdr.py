"""Monte Carlo BMDR: equation (5) of the paper, without its clamp at 0."""

from collections.abc import Callable

import numpy as np

from linkadapt.arrays import Bits, Complex, Ints, Real
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import generic_kernel
from linkadapt.kernels.simd import LANES, load, store
from linkadapt.offline.link.demapping import modulate

# detect(y [samples, antennas, draws], h [samples, antennas, layers], orders [layers]) gives
# log p(1)/p(0) as [samples, bits of all layers, draws]. The noise is white, of power 1.
Detect = Callable[[Complex, Complex, Ints], Real]

_DRAWS_AT_ONCE = 1 << 13


def white_noise(samples: int, antennas: int, draws: int, rng: np.random.Generator) -> Complex:
    noise = rng.standard_normal((samples, antennas, 2 * draws), np.float32).view(np.complex64)
    noise *= np.float32(np.sqrt(0.5))
    return noise


def receive(h: Complex, symbols: Complex, rng: np.random.Generator) -> Complex:
    """y = Hs + n for `symbols` [samples, layers, draws]."""
    y = white_noise(len(h), h.shape[1], symbols.shape[-1], rng)
    y += h.astype(np.complex64) @ symbols
    return y


def random_bits_and_symbols(
    samples: int, orders: Ints, draws: int, rng: np.random.Generator
) -> tuple[Bits, Complex]:
    """[samples, bits of all layers, draws] and [samples, layers, draws]."""
    shape = (samples, int(orders.sum()), draws)
    count = shape[0] * shape[1] * draws
    bits = np.unpackbits(np.frombuffer(rng.bytes(count // 8 + 1), np.uint8), count=count)
    layers = np.split(bits.reshape(shape), np.cumsum(orders)[:-1], axis=1)
    return bits.reshape(shape), np.stack([modulate(layer, axis=1) for layer in layers], 1)


def random_transmission(
    h: Complex, orders: Ints, draws: int, rng: np.random.Generator
) -> tuple[Bits, Complex]:
    """Random bits, and what is received of them."""
    bits, symbols = random_bits_and_symbols(len(h), orders, draws, rng)
    return bits, receive(h, symbols, rng)


def measured_bmdr(llrs: Real, bits: Bits, orders: Ints) -> Real:
    """[samples, layers]: one less the mean cross-entropy of `bits` under `llrs`."""
    losses = _mean_loss(np.ascontiguousarray(llrs, np.float32), np.ascontiguousarray(bits))
    return np.asarray(1 - np.add.reduceat(losses, np.cumsum(orders) - orders, axis=1) / orders)


def monte_carlo_bmdr(
    detect: Detect, h: Complex, orders: Ints, draws: int, rng: np.random.Generator
) -> Real:
    """[samples, layers], from `draws` draws of symbols and noise on each sample."""
    total = np.zeros((len(h), len(orders)))
    step = max(1, _DRAWS_AT_ONCE // len(h) // LANES) * LANES
    for start in range(0, draws, step):
        count = min(step, draws - start)
        bits, y = random_transmission(h, orders, count, rng)
        total += count * measured_bmdr(detect(y, h, orders), bits, orders)
    return total / draws


def fewest_antennas(h: Complex) -> Complex:
    """A channel of the same HᴴH with no more antennas than layers: less noise to draw."""
    return np.asarray(np.linalg.qr(h, mode="r") if h.shape[-2] > h.shape[-1] else h, np.complex64)


@generic_kernel
def _mean_loss(llrs: Real, bits: Bits) -> Real:
    samples, rows, draws = llrs.shape
    losses = np.empty((samples, rows))
    against = np.full(draws + LANES, -80, np.float32)
    sums = np.empty(LANES, np.float32)
    for sample in range(samples):
        for row in range(rows):
            for draw in range(draws):
                llr = llrs[sample, row, draw]
                against[draw] = -llr if bits[sample, row, draw] else llr
            total = simd.full(0.0)
            for draw in range(0, draws, LANES):
                total += simd.log(1 + simd.exp(load(against, draw)))
            store(sums, 0, total)
            losses[sample, row] = sums.sum() / (draws * np.log(2))
    return losses
