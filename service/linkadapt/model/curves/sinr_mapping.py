"""The effective-SINR mappings of linear receivers: equation (13) of the paper."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from linkadapt.arrays import Real
from linkadapt.model.curves.awgn import awgn_bmdr, awgn_snr_db
from linkadapt.model.stored import Stored
from linkadapt.nr.mcs import PI2_BPSK

SinrMapping = Literal["eesm", "miesm", "cesm", "lesm"]
_LEAST_SINR = 1e-6


class EesmBeta(Stored):
    modulation_order: int
    code_rate: float = Field(gt=0, lt=1)
    beta: float = Field(gt=0)
    mean_error_db: float  # of the effective SINR, on the channels of the fit


def effective_sinr_db(
    mapping: SinrMapping, sinr: Real, order: int, beta: float | Real = 1.0
) -> Real:
    """One SINR in dB for each row of linear `sinr` [..., values]. Only EESM uses `beta`."""
    sinr = np.maximum(sinr, _LEAST_SINR)
    if mapping == "miesm":
        return awgn_snr_db(order, awgn_bmdr(order, 10 * np.log10(sinr)).mean(-1))
    if mapping == "eesm":
        least = sinr.min(-1, keepdims=True)  # taken out, so that the mean cannot underflow
        effective = (least - beta * np.log(np.exp((least - sinr) / beta).mean(-1, keepdims=True)))[
            ..., 0
        ]
    elif mapping == "cesm":
        effective = np.expm1(np.log1p(sinr).mean(-1))
    else:
        effective = np.exp(np.log(sinr).mean(-1))
    return np.asarray(10 * np.log10(effective))


def eesm_beta(fitted: Sequence[EesmBeta], order: int, code_rate: float) -> float:
    """The β of an MCS; between fitted rates of its modulation order for a custom one."""
    if order == PI2_BPSK:  # only ever on the one SINR after de-spreading, where β has no effect
        return 1.0
    rates, betas = zip(
        *sorted((f.code_rate, f.beta) for f in fitted if f.modulation_order == order), strict=True
    )
    return float(np.exp(np.interp(code_rate, rates, np.log(betas))))
