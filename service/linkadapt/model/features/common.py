"""The inputs that every kind of feature row starts with."""

from typing import Annotated, Any

import numpy as np

from linkadapt.arrays import Record

# One input of a network. In a record that is `in_lanes`, the same input of LANES samples.
Feature = Annotated[Any, np.float32]
DB_UNIT = 20.0  # levels go in as dB / DB_UNIT, which is of order 1


class CommonFeatures(Record):
    closed_form_bmdr: Feature  # the estimate that the network corrects
    lmmse_bmdr: Feature  # the AWGN BMDR at the LMMSE SINR
    interference_free_bmdr: Feature  # the same at the SNR: no detector does better
    lmmse_sinr: Feature  # in DB_UNIT
    snr: Feature  # in DB_UNIT
    modulation: Feature  # order / 4 − 1
    is_qpsk: Feature


def column_of(name: str) -> int:
    """Where a field of `CommonFeatures` lies in a row of the network's input matrix."""
    return list(CommonFeatures.__annotations__).index(name)


def width_of(row: np.dtype[Any]) -> int:
    """The inputs in a record of features."""
    return row.itemsize // np.dtype(np.float32).itemsize
