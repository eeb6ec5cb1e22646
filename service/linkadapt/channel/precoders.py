"""The precoders that lead from a UE's SRS ports to its layers. A UE's row names one by its place.

The standard ones have fixed places, and those that a request brings follow them.
"""

import math
from functools import cache
from itertools import product
from typing import Annotated

import numpy as np

from linkadapt.arrays import Complex, Record, from_bytes, from_columns
from linkadapt.columns import NONE
from linkadapt.nr import codebook
from linkadapt.nr.codebook import Coherence

MAX_PORTS = 8  # TS 38.211 clause 6.4.1.4.1
MAX_LAYERS_PER_UE = 4  # of one codeword (TS 38.211 clause 6.3.1.3)


class Precoder(Record):
    tpmi: int  # or NONE
    rank: int
    matrix: Annotated[Complex, (np.complex128, (MAX_PORTS, MAX_LAYERS_PER_UE))]  # padded with 0


def packed_precoder(matrix: Complex, tpmi: int = NONE) -> bytes:
    """A `Precoder`, from [ports, layers]."""
    ports, rank = matrix.shape
    record = from_columns(Precoder, 1, tpmi=tpmi, rank=rank)
    record["matrix"][0, :ports, :rank] = matrix
    return record.tobytes()


def port_by_port(layers: int) -> int:
    """The place of the default: each layer takes a port in turn, and they share the power."""
    return layers - 1


def each_port_alone(ports: int) -> int:
    """The place of the identity matrix, which gives every port the full power."""
    return MAX_LAYERS_PER_UE + ports - 1


@cache
def codebook_places(
    ports: int, max_rank: int, coherence: Coherence, transform_precoding: bool
) -> tuple[int, ...]:
    """Of all that a UE may use, by rank and then by TPMI."""
    return tuple(
        _FIRST_OF_TABLE[ports, rank, transform_precoding] + entry.tpmi
        for rank in range(1, max_rank + 1)
        for entry in codebook.precoders(ports, rank, coherence, transform_precoding)
    )


def _standard_precoders() -> tuple[list[bytes], dict[tuple[int, int, bool], int]]:
    ranks = range(1, MAX_LAYERS_PER_UE + 1)
    identities = [np.eye(rank, dtype=np.complex128) for rank in ranks]
    packed = [packed_precoder(identity / math.sqrt(len(identity))) for identity in identities]
    packed += map(packed_precoder, identities)
    first_of_table = {}
    for ports, rank, is_spread in product(codebook.PORTS, ranks, (False, True)):
        if rank <= (1 if is_spread else ports):
            first_of_table[ports, rank, is_spread] = len(packed)
            table = codebook.precoders(ports, rank, "full", is_spread)
            packed += [packed_precoder(precoder.matrix, precoder.tpmi) for precoder in table]
    return packed, first_of_table


STANDARD_PRECODERS, _FIRST_OF_TABLE = _standard_precoders()
STANDARD_RANKS: list[int] = from_bytes(Precoder, STANDARD_PRECODERS)["rank"].tolist()
