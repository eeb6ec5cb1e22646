"""Each fast detector against a short, obvious one written from docs/detectors.md."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax
from sionna.phy.mapping import qam
from sionna.phy.mimo import KBestDetector

from helpers import rayleigh
from linkadapt.model.curves.awgn import awgn_bmdr
from linkadapt.nr.qam import amplitudes
from linkadapt.offline.link.bmdr import monte_carlo_bmdr, random_transmission
from linkadapt.offline.link.demapping import constellation
from linkadapt.offline.link.detectors import find_detector


def bits_of(indices, order):
    return (np.asarray(indices)[:, None] >> np.arange(order - 1, -1, -1)) & 1


def demapped(scores, order):
    bits = bits_of(np.arange(1 << order), order)
    return [logsumexp(scores[bit == 1]) - logsumexp(scores[bit == 0]) for bit in bits.T]


def plain_lmmse(y, h, orders):
    weights = np.linalg.solve(h.conj().T @ h + np.eye(len(orders)), h.conj().T)
    llrs = []
    for estimate, gain, order in zip(weights @ y, np.diag(weights @ h).real, orders, strict=True):
        llrs += demapped(
            -(abs(estimate / gain - constellation(order)) ** 2) * gain / (1 - gain), order
        )
    return np.array(llrs).clip(-80, 80)


def plain_kbest(y, h, orders, keep):
    left, sequence = list(range(len(orders))), []
    while left:
        errors = np.diag(np.linalg.inv(h[:, left].conj().T @ h[:, left] + np.eye(len(left)))).real
        sequence.insert(0, left.pop(errors.argmin()))
    sorted_h = h[:, sequence]
    r = np.linalg.cholesky(sorted_h.conj().T @ sorted_h + np.eye(len(orders))).conj().T
    z = np.linalg.solve(r.conj().T, sorted_h.conj().T @ y)
    paths, symbols, metrics = np.zeros((1, 0), int), np.zeros((1, 0)), np.zeros(1)
    for row in reversed(range(len(orders))):
        points = constellation(orders[sequence[row]])
        centre = z[row] - symbols @ r[row, row + 1 :]
        grown = (
            metrics[:, None] + abs(centre[:, None] - r[row, row] * points) ** 2 - abs(points) ** 2
        )
        parent, point = np.unravel_index(grown.argsort(axis=None)[:keep], grown.shape)
        paths, symbols = np.c_[point, paths[parent]], np.c_[points[point], symbols[parent]]
        metrics = grown[parent, point]
    bits = np.hstack([bits_of(paths[:, sequence.index(i)], m) for i, m in enumerate(orders)])
    linear, llrs = plain_lmmse(y, h, orders), []
    for bit, guide in zip(bits.T, linear, strict=True):
        if bit.min() != bit.max():
            llrs.append(metrics[bit == 0].min() - metrics[bit == 1].min())
        else:
            sign = 2 * bit[0] - 1
            llrs.append(sign * max(np.ptp(metrics) + 1, sign * guide))
    return 0.75 * np.array(llrs) + 0.25 * linear


def plain_ep(y, h, orders):
    n = len(orders)
    real_h = np.block([[h.real, -h.imag], [h.imag, h.real]])
    gram, matched = 2 * real_h.T @ real_h, 2 * real_h.T @ np.r_[y.real, y.imag]
    site_precision, site_shift = np.full(2 * n, 2.0), np.zeros(2 * n)
    for _ in range(10):
        covariance = np.linalg.inv(gram + np.diag(site_precision))
        precision = 1 / np.diag(covariance) - site_precision
        shift = covariance @ (matched + site_shift) / np.diag(covariance) - site_shift
        for i in range(2 * n):
            x = amplitudes(orders[i % n])
            p = softmax(shift[i] * x - precision[i] * x**2 / 2)
            variance = max(p @ (x - p @ x) ** 2, 0.03 / precision[i])
            if 1 / variance > precision[i]:
                site_precision[i] += 0.1 * (1 / variance - precision[i] - site_precision[i])
                site_shift[i] += 0.1 * (p @ x / variance - shift[i] - site_shift[i])
    llrs = []
    for i, order in enumerate(orders):
        re, im = constellation(order).real, constellation(order).imag
        scores = (
            shift[i] * re
            + shift[n + i] * im
            - (precision[i] * re**2 + precision[n + i] * im**2) / 2
        )
        llrs += demapped(scores, order)
    return np.clip(llrs, -20, 20)


TWINS = {
    "lmmse": plain_lmmse,
    "kbest32": lambda *given: plain_kbest(*given, 32),
    "kbest5": lambda *given: plain_kbest(*given, 5),
    "ep": plain_ep,
}


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_constellations_equal_sionnas(order):
    np.testing.assert_allclose(constellation(order), qam(order), atol=1e-6)


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize(
    ("antennas", "orders", "snr_db"),
    [(4, [2, 8, 4, 6], 10), (1, [2], 0), (2, [4, 2, 6], 12), (12, [4, 6, 2, 8, 4, 4, 2, 6], 4)],
)
def test_a_detector_equals_its_twin(name, antennas, orders, snr_db):
    h, orders = rayleigh(1, 3, antennas, len(orders), snr_db), np.array(orders)
    _, y = random_transmission(h, orders, 19, np.random.default_rng(2))
    fast = find_detector(name).detect(y, h, orders)
    slow = [
        [TWINS[name](one, hs.astype(complex), orders) for one in ys.T]
        for ys, hs in zip(y, h, strict=True)
    ]
    slow = np.swapaxes(slow, 1, 2)
    # Large LLRs feel the saturation at 80. Rounding may tip EP's rule for skipping an update.
    differs = ~np.isclose(fast.clip(-18, 18), slow.clip(-18, 18), atol=0.02, rtol=0.01)
    assert differs.any(axis=1).sum() <= (name == "ep")


@pytest.mark.parametrize("order", [2, 4, 6])
def test_plain_kbest_equals_sionnas_clipped_at_5(order):
    h, orders = rayleigh(3, 8, 4, 4, 2 * order), np.full(4, order)
    _, y = random_transmission(h, orders, 1, np.random.default_rng(4))
    theirs = KBestDetector("bit", 4, 32, "qam", order)(
        torch.tensor(y[..., 0]),
        torch.tensor(h),
        torch.eye(4, dtype=torch.complex64).expand(8, 4, 4),
    )
    ours = find_detector("kbest32-plain").detect(y, h, orders)[..., 0]
    np.testing.assert_allclose(ours, theirs.numpy().reshape(8, -1).clip(-5, 5), atol=0.01)


@pytest.mark.parametrize(
    ("antennas", "orders", "snr_db"),
    [(2, [6, 6], 18), (4, [2, 8], 8), (1, [4, 2], 12), (2, [8, 4], 35), (3, [6], 5)],
)
def test_ml_equals_a_search_of_every_vector(antennas, orders, snr_db):
    h, orders = rayleigh(1, 3, antennas, len(orders), snr_db), np.array(orders)
    _, y = random_transmission(h, orders, 19, np.random.default_rng(2))
    # Sionna's constellations, so that a vector's place here is its bits.
    vectors = np.array(list(itertools.product(*(qam(order) for order in orders.tolist()))))
    sent = h.astype(complex) @ vectors.T
    distances = np.sum(abs(y[..., None] - sent[:, :, None]) ** 2, axis=1)
    expected = [
        distances[..., bit == 0].min(-1) - distances[..., bit == 1].min(-1)
        for bit in bits_of(np.arange(len(vectors)), orders.sum()).T
    ]
    llrs = find_detector("ml").detect(y, h, orders)
    np.testing.assert_allclose(llrs, np.stack(expected, axis=1).clip(-80, 80), atol=0.02)


def mean_bmdr(name, h, orders, draws=256):
    rng = np.random.default_rng(0)
    return monte_carlo_bmdr(find_detector(name).detect, h, np.array(orders), draws, rng).mean(0)


@pytest.mark.parametrize(("order", "snr_db"), [(2, -5), (4, 8), (6, 15), (8, 24)])
def test_monte_carlo_bmdr_of_one_layer_is_the_awgn_curve(order, snr_db):
    h = np.full((1, 1, 1), 10 ** (snr_db / 20), np.complex64)
    measured = mean_bmdr("lmmse", h, [order], 100_000)[0]
    assert measured == pytest.approx(awgn_bmdr(order, snr_db), abs=0.004)


def test_zero_forcing_is_the_pseudo_inverse_with_gaussian_demapping():
    h, orders = rayleigh(1, 3, 6, 4, 6), np.array([2, 8, 4, 6])
    _, y = random_transmission(h, orders, 1, np.random.default_rng(2))
    for own, received, llrs in zip(h, y, find_detector("zf").detect(y, h, orders), strict=True):
        weights, expected = np.linalg.pinv(own.astype(complex)), []
        for row, order in zip(weights, orders, strict=True):
            distances = abs(row @ received - constellation(order)) ** 2
            expected += demapped(-distances / np.sum(abs(row) ** 2), order)
        assert llrs[:, 0].clip(-18, 18) == pytest.approx(np.clip(expected, -18, 18), abs=0.03)


def test_llrs_of_nonlinear_detectors_carry_more_than_lmmses():
    h = rayleigh(5, 40, 4, 4, 8)
    linear, ep, kbest = (mean_bmdr(name, h, [4] * 4).mean() for name in ("lmmse", "ep", "kbest32"))
    assert linear + 0.03 < ep < kbest


@pytest.mark.parametrize("name", ["lmmse", "zf", "kbest32", "kbest32-plain", "ep"])
def test_a_silent_layer_and_identical_columns_give_finite_llrs(name):
    h = rayleigh(6, 4, 8, 4, 25)
    h[..., 0], h[..., 1] = 0, h[..., 2]
    bmdr = mean_bmdr(name, h, [2, 2, 2, 4])
    assert np.isfinite(bmdr).all()
    assert bmdr[0] < 0.01
    assert bmdr[3] > 0.95
