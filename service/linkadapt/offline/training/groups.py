"""Groups of layers for training: many sites, powers and correlations, at likely modulations."""

from dataclasses import dataclass

import numpy as np

from linkadapt.arrays import Complex, Ints
from linkadapt.channel.linalg import gram_matrix, lmmse_sinr
from linkadapt.offline.sites import Site, draw_ues

NUM_PRBS = 24

# UMi and CDL-B, and the arrays of `verification.cases.SETUPS` above 2x2, are kept out of training.
_SCENARIOS = ("uma",) * 7 + ("rma", "rma", "cdl-a", "cdl-c", "cdl-d", "cdl-e")
# (rows, columns, dual polarised), from 1 to 64 antennas
_ARRAYS = (
    (1, 1, False), (1, 1, True), (1, 2, False), (1, 3, False), (2, 2, False), (1, 2, True),
    (2, 1, True), (1, 5, False), (1, 3, True), (2, 3, False), (1, 8, False), (1, 4, True),
    (4, 2, False), (2, 3, True), (2, 6, False), (4, 4, False), (1, 8, True), (4, 2, True),
    (3, 8, False), (2, 8, True), (4, 8, True),
)  # fmt: skip
# The SINRs at which the next modulation order usually takes over.
_ORDER_THRESHOLDS_DB = (4.5, 10.5, 18.5)


@dataclass(frozen=True)
class Groups:
    h: Complex  # [groups, samples, antennas, layers], with unit noise
    orders: Ints  # [groups, layers]


def training_site(layers: int, rng: np.random.Generator) -> Site:
    """Arrays about as large as the group come up most: there the detectors differ."""
    antennas = np.array([rows * columns * (1 + dual) for rows, columns, dual in _ARRAYS])
    weights = np.where(antennas < layers, 0.2, (layers / antennas) ** 0.5)
    rows, columns, dual = _ARRAYS[rng.choice(len(_ARRAYS), p=weights / weights.sum())]
    los = False if rng.random() < 0.5 else None
    return Site(str(rng.choice(_SCENARIOS)), rows, columns, dual, los)


def modelled_channels(count: int, samples: int, layers: int, rng: np.random.Generator) -> Complex:
    """[count, samples, antennas, layers] at one site, each layer with a mean power of 1."""
    site, ports = training_site(layers, rng), int(rng.choice([1, 1, 2, 4]))
    pool = draw_ues(site, max(2 * layers, min(count, 48) // ports), ports, NUM_PRBS, rng)
    ues = rng.random((count, len(pool))).argsort(1)[:, :layers]
    # A layer stays with the UE before it, on its next port, while that has ports left.
    port = np.zeros((count, layers), int)
    for layer in range(1, layers):
        stays = (port[:, layer - 1] + 1 < ports) & (rng.random(count) < 0.5)
        ues[stays, layer], port[stays, layer] = ues[stays, layer - 1], port[stays, layer - 1] + 1
    stride = NUM_PRBS // samples
    prbs = rng.integers(stride, size=(count, 1)) + stride * np.arange(samples)
    h = pool[ues[:, None, :], prbs[:, :, None], :, port[:, None, :]].swapaxes(2, 3)
    h = h * np.exp(2j * np.pi * rng.random((count, 1, 1, layers)))
    for group in np.flatnonzero(rng.random(count) < 0.1 * (layers > 1)):
        kept = 10 ** rng.uniform(-2.5, -0.2) if rng.random() < 0.85 else 0.0
        turn = np.exp(2j * np.pi * rng.random()) if rng.random() < 0.7 else 1.0
        h[group, ..., 1] *= np.sqrt(kept)
        h[group, ..., 1] += np.sqrt(1 - kept) * turn * h[group, ..., 0]
    return np.asarray(h, np.complex64)


def given_channels(
    pool: Complex, count: int, samples: int, layers: int, rng: np.random.Generator
) -> Complex:
    """As `modelled_channels`, from a user's [snapshots, samples, antennas, layers].

    A group takes the layers of one snapshot, and of further ones if it needs more.
    """
    snapshots, available, _, columns = pool.shape
    needed = -(-layers // columns)
    snapshot = np.repeat(rng.integers(snapshots, size=(count, needed)), columns, axis=1)[:, :layers]
    column = rng.random((count, needed, columns)).argsort(2).reshape(count, -1)[:, :layers]
    places = ((rng.random((count, 1)) + np.arange(samples)) * available / samples).astype(int)
    power = np.mean(abs(pool) ** 2, axis=(1, 2), keepdims=True)
    unit = pool / np.sqrt(np.where(power > 0, power, 1))
    h = unit[snapshot[:, None, :], places[:, :, None], :, column[:, None, :]].swapaxes(2, 3)
    return np.asarray(h * np.exp(2j * np.pi * rng.random((count, 1, 1, layers))), np.complex64)


def with_antennas(h: Complex, antennas: int, rng: np.random.Generator) -> Complex:
    """Unit-power channels on exactly `antennas` antennas, with the same HᴴH if that can be."""
    compact = np.asarray(np.linalg.qr(h, mode="r"))[..., :antennas, :]
    spread = np.linalg.qr(rng.standard_normal((antennas, 2 * antennas)).view(complex))[0]
    gain = np.sqrt(antennas / h.shape[-2])
    return np.asarray(gain * spread[:, : compact.shape[-2]] @ compact, np.complex64)


def at_working_points(
    h: Complex, common_order: bool, backoff_db: float, rng: np.random.Generator
) -> Groups:
    """Gives unit-power channels their SNRs, and modulations near those a search would try.

    A detector that falls behind LMMSE is granted lower modulations, by up to `backoff_db`.
    """
    count, _, antennas, layers = h.shape
    wide = rng.random((count, 1)) < 0.08
    snr_db = np.where(wide, rng.uniform(-25, 50, (count, 1)), rng.uniform(-2, 33, (count, 1)))
    spread_db = rng.choice([0, 1.5, 3, 6, 12], (count, 1), p=[0.3, 0.2, 0.25, 0.17, 0.08])
    snr_db = (snr_db + spread_db * rng.standard_normal((count, layers))).clip(-40, 55)
    h = (h * np.sqrt(10 ** (snr_db / 10) / antennas)[:, None, None]).astype(np.complex64)

    gram = gram_matrix(h)
    linear = lmmse_sinr(gram.reshape(-1, layers, layers)).reshape(count, -1, layers)
    alone = np.einsum("gsii->gsi", gram).real
    share = rng.uniform(0, 0.6, (count, 1))
    bits = ((1 - share) * np.log1p(linear).mean(1) + share * np.log1p(alone).mean(1)).clip(1e-6)
    sinr_db = 10 * np.log10(np.expm1(bits)) + 2.5 * rng.standard_normal((count, layers))
    if backoff_db:
        sinr_db -= backoff_db * rng.random((count, 1)) * rng.uniform(0.3, 1.7, (count, layers))
    orders = 2 + 2 * np.searchsorted(_ORDER_THRESHOLDS_DB, sinr_db)
    orders = np.minimum(orders, rng.choice([6, 8], (count, 1), p=[0.25, 0.75]))
    # Users restrict and fix modulations, and Algorithm 2 starts from the highest.
    anything = rng.random((count, layers)) < rng.choice(
        [0, 0.3, 1], (count, 1), p=[0.8, 0.14, 0.06]
    )
    orders = np.where(anything, rng.choice([2, 4, 6, 8], (count, layers)), orders)
    if common_order:
        orders[:] = orders[:, :1]
    return Groups(h, orders)
