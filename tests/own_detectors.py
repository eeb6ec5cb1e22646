"""A user's detectors, for `--detector own_detectors:NAME`."""

import numpy as np

from linkadapt.offline.link.demapping import constellation


def zero_forcing(y, h, orders):
    """With max-log demapping, and just enough loading for more layers than antennas."""
    h = h.astype(complex)
    inverse = np.linalg.inv(h.conj().swapaxes(1, 2) @ h + 1e-6 * np.eye(len(orders)))
    estimates = (inverse @ (h.conj().swapaxes(1, 2) @ y[..., None]))[..., 0]
    llrs = []
    for layer, order in enumerate(orders):
        distances = abs(estimates[:, layer] - constellation(order)[:, None]) ** 2
        by_bit = (distances / inverse[:, layer, layer].real).reshape(*[2] * order, -1)
        for bit in range(order):
            zero, one = np.moveaxis(by_bit, bit, 0).reshape(2, -1, len(y)).min(axis=1)
            llrs.append(zero - one)
    return np.array(llrs).T


def inverted(y, h, orders):
    return -zero_forcing(y, h, orders)


def reordered(y, h, orders):
    return zero_forcing(y, h, orders)[:, ::-1]


def misshapen(y, h, orders):
    return zero_forcing(y, h, orders).T


def overflowing(y, h, orders):
    return np.where(abs(y[:, :1]) > 50, np.nan, zero_forcing(y, h, orders))


def not_a_number(y, h, orders):
    return zero_forcing(y, h, orders) * np.nan


UNITS = {2: 40.0, 4: 0.05, 6: 300.0, 8: 8.0}  # of `badly_scaled`, in a nat


def badly_scaled(y, h, orders):
    return zero_forcing(y, h, orders) * np.repeat([UNITS[order] for order in orders], orders)
