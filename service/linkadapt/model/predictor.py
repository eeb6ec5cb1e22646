"""Runs a detector's ONNX network: the BMDR of each layer on each sample, and its uncertainty."""

import math
from typing import Any, NamedTuple

import numpy as np
import onnxruntime

from linkadapt.arrays import Complex, Flags, Ints, Real, inline, kernel
from linkadapt.model.features import (
    BASE,
    BOUND,
    DB_UNIT,
    LMMSE,
    LMMSE_DB,
    SNR_DB,
    WIDTHS,
    FeatureKind,
    features,
)
from linkadapt.model.manifest import Network

INPUT, OUTPUT = "features", "correction_and_log_std"
# Labels are cut off here. Below 0 a detector's LLRs do harm, which a decision must still see.
MIN_BMDR = -1.0
OUT_OF_RANGE_WIDENING = 3.0
_ROWS_AT_ONCE = 1 << 14


class Samples(NamedTuple):
    bmdr: Real  # [sets, samples, layers], not clamped at 0
    std: Real  # the same shape
    out_of_range: bool


@inline
def output_scale(lmmse_bmdr: Any) -> Any:
    """The unit of the network's outputs: small where even LMMSE makes no errors.

    It takes a number in a kernel, and an array through `py_func`.
    """
    return np.float32(0.01) + np.float32(0.09) * np.sqrt(np.abs(np.float32(1) - lmmse_bmdr))


class Predictor:
    """One network. Safe to call from many threads."""

    def __init__(self, model: bytes, kind: FeatureKind, network: Network) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.log_severity_level = 4
        self._session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
        self._kind: FeatureKind = kind
        self._box = np.array([network.input_low, network.input_high], np.float32)
        watched = (*network.snr_db, *network.lmmse_sinr_db, network.max_interference_loss_db)
        self._limits = np.array(watched) / DB_UNIT
        self.network = network
        trial = self._session.run([OUTPUT], {INPUT: self._box})[0]
        if trial.shape != (2, 2) or trial.dtype != np.float32 or not np.isfinite(trial).all():
            raise ValueError(f"it does not map {WIDTHS[kind]} inputs to 2 finite outputs")

    def __call__(self, gram: Complex, orders: Ints) -> Samples:
        """`orders` is [sets, layers]."""
        step = max(1, _ROWS_AT_ONCE // (len(orders) * orders.shape[1]))
        if len(gram) > step:
            parts = [self(gram[at : at + step], orders) for at in range(0, len(gram), step)]
            bmdrs, stds, flags = zip(*parts, strict=True)
            return Samples(np.concatenate(bmdrs, 1), np.concatenate(stds, 1), any(flags))
        rows = features(self._kind, gram, orders[:, None])
        outside = _confine(rows, self._limits, self._box)
        outputs = self._session.run([OUTPUT], {INPUT: rows.reshape(-1, rows.shape[-1])})[0]
        return Samples(*_finish(rows, outputs, outside))


@kernel
def _confine(rows: Real, limits: Real, box: Real) -> Flags:
    """Marks the samples outside the training range, and moves their inputs to its edge."""
    sets, samples, layers, width = rows.shape
    outside = np.zeros(samples, np.bool_)
    for sample in range(samples):
        for layer in range(layers):
            snr, sinr = rows[0, sample, layer, SNR_DB], rows[0, sample, layer, LMMSE_DB]
            inside = limits[0] <= snr <= limits[1] and limits[2] <= sinr <= limits[3]
            outside[sample] |= not inside or snr - sinr > limits[4]
        for choice in range(sets if outside[sample] else 0):
            for layer in range(layers):
                for column in range(LMMSE_DB, width):
                    value = rows[choice, sample, layer, column]
                    rows[choice, sample, layer, column] = min(
                        max(value, box[0, column]), box[1, column]
                    )
    return outside


@kernel
def _finish(rows: Real, outputs: Real, outside: Flags) -> tuple[Real, Real, bool]:
    sets, samples, layers, _ = rows.shape
    bmdr, std = np.empty((sets, samples, layers)), np.empty((sets, samples, layers))
    for choice in range(sets):
        for sample in range(samples):
            for layer in range(layers):
                at = (choice * samples + sample) * layers + layer
                linear, bound = (
                    rows[choice, sample, layer, LMMSE],
                    rows[choice, sample, layer, BOUND],
                )
                scale = output_scale(linear)
                value = rows[choice, sample, layer, BASE] + scale * outputs[at, 0]
                deviation = scale * math.exp(min(outputs[at, 1], np.float32(2)))
                if outside[sample]:  # claim no gain over the closed form
                    bound, deviation = min(bound, linear), deviation * OUT_OF_RANGE_WIDENING
                bmdr[choice, sample, layer] = max(min(value, bound), MIN_BMDR)
                std[choice, sample, layer] = deviation
    return bmdr, std, bool(outside.any())
