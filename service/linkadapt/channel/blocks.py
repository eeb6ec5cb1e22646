"""Hermitian matrices of up to WIDTH samples at once, one sample in each SIMD lane.

A block is [layers, layers] cells, of which a group uses the first `n` rows and columns.
"""

from linkadapt.arrays import Complex, Records
from linkadapt.kernels.compiler import helper, inline
from linkadapt.kernels.complex_lanes import (
    WIDTH,
    CVec,
    StoredLanes,
    across,
    conj,
    full,
    get,
    maximum,
    put,
    real,
    reciprocal,
)

Block = Records[StoredLanes]


@inline
def load(matrices: Complex, n: int, block: Block) -> None:
    """From the first WIDTH of [samples, layers, layers]. Spare lanes repeat the last sample."""
    for i in range(n):
        for j in range(i + 1):
            put_both(block, i, j, across(matrices[:, i, j]))


@inline
def store(block: Block, n: int, matrices: Complex) -> None:
    """The reverse of `load`. It reads the block's lower triangle."""
    for lane in range(min(len(matrices), WIDTH)):
        matrix = matrices[lane]
        for i in range(n):
            for j in range(i + 1):
                re = block[i, j].re[lane]
                im = block[i, j].im[lane]
                matrix[j, i] = complex(re, -im)
                matrix[i, j] = complex(re, im)


@inline
def put_both(block: Block, i: int, j: int, value: CVec) -> None:
    """Entry [i, j], and its mirror image."""
    put(block[j, i], conj(value))
    put(block[i, j], real(value) if i == j else value)


@inline
def copy(block: Block, n: int, out: Block) -> None:
    for i in range(n):
        for j in range(n):
            put(out[i, j], get(block[i, j]))


@helper
def invert(block: Block, n: int, loading: CVec) -> CVec:
    """M ← (M + loading × I)⁻¹ for a positive semi-definite M, by Gauss-Jordan elimination.
    Returns the determinant of that inverse."""
    determinant = full(1.0)
    for i in range(n):
        put(block[i, i], real(get(block[i, i])) + loading)
    for k in range(n):
        # A pivot is at least the loading but for rounding.
        scale = reciprocal(maximum(get(block[k, k]), loading))
        determinant *= scale
        put(block[k, k], 1.0)
        for j in range(n):
            put(block[k, j], get(block[k, j]) * scale)
        for i in range(n):
            if i != k:
                factor = get(block[i, k])
                put(block[i, k], 0.0)
                for j in range(n):
                    put(block[i, j], get(block[i, j]) - factor * get(block[k, j]))
    return determinant
