"""Runs a detector's ONNX network: the BMDR of each layer on each sample, and its uncertainty."""

import math
from typing import Any, NamedTuple

import numpy as np
import onnxruntime

from linkadapt.arrays import Complex, Flags, Ints, Real, inline, kernel
from linkadapt.model.columns import BASE, BOUND, DB_UNIT, LMMSE, LMMSE_DB, SNR_DB
from linkadapt.model.features import WIDTHS, FeatureKind, features
from linkadapt.model.manifest import Network

INPUT, OUTPUT = "features", "correction_and_log_std"
# Labels are cut off here. Below 0 a detector's LLRs do harm, which a decision must still see.
MIN_BMDR = -1.0
LOG_STD_RANGE = (-4.0, 2.0)
OUT_OF_RANGE_WIDENING = 3.0
# The top of the training range has few rows, so a stand-in channel keeps this far below it.
_INSIDE_DB = 10.0
_AMPLE_SNR = 1e3
_ROWS_AT_ONCE = 1 << 11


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
        """One group under each modulation set of `orders` [sets, layers]."""
        bmdr, std, outside = self._run(gram, orders[:, None])
        return Samples(bmdr, std, bool(outside.any()))

    def each_group(self, gram: Complex, orders: Ints) -> tuple[Real, Real, Flags]:
        """For `gram` [groups, samples, layers, layers] and `orders` [groups, layers]: the BMDR and
        its deviation [groups, samples, layers], and which groups are out of range."""
        shape = gram.shape[:3]
        by_sample = np.repeat(orders, shape[1], axis=0)[None]
        bmdr, std, outside = self._run(gram.reshape(-1, *gram.shape[2:]), by_sample)
        return (
            bmdr.reshape(shape),
            std.reshape(shape),
            np.asarray(outside.reshape(shape[:2]).any(1)),
        )

    def _run(self, gram: Complex, orders: Ints) -> tuple[Real, Real, Flags]:
        step = max(1, _ROWS_AT_ONCE // (len(orders) * orders.shape[2]))
        if len(gram) > step:
            spans = [slice(at, at + step) for at in range(0, len(gram), step)]
            shared = orders.shape[1] == 1
            parts = [self._run(gram[span], orders if shared else orders[:, span]) for span in spans]
            bmdrs, stds, flags = zip(*parts, strict=True)
            return np.concatenate(bmdrs, 1), np.concatenate(stds, 1), np.concatenate(flags)
        rows = features(self._kind, gram, orders)
        outside, ceiling = _outside(rows, self._limits), rows[..., BOUND].copy()
        if outside.any():
            ceiling[:, outside] = rows[:, outside][..., LMMSE]  # no gain over the closed form
            own_orders = orders if orders.shape[1] == 1 else orders[:, outside]
            rows[:, outside] = self._nearest_rows(gram[outside], own_orders)
        outputs = self._session.run([OUTPUT], {INPUT: rows.reshape(-1, rows.shape[-1])})[0]
        return *_finish(rows, outputs, ceiling, outside), outside

    def _nearest_rows(self, gram: Complex, orders: Ints) -> Real:
        """The features of a like channel that the network knows.

        All layers are weakened alike while that harms none, and then the strongest alone. Any
        column that is still out of range moves to the edge.
        """
        highest = 10 ** ((self.network.snr_db[1] - _INSIDE_DB) / 10)
        snr = np.einsum("sii->si", gram).real
        excess = np.minimum(snr.max(1) / highest, snr.min(1) / _AMPLE_SNR).clip(min=1)
        gain = 1 / np.sqrt(np.maximum(snr / highest, excess[:, None]))
        rows = features(self._kind, gram * gain[:, :, None] * gain[:, None, :], orders)
        rows[..., LMMSE_DB:] = rows[..., LMMSE_DB:].clip(*self._box[:, LMMSE_DB:])
        return rows


@kernel
def _outside(rows: Real, limits: Real) -> Flags:
    """Which samples have a layer outside the training range."""
    _, samples, layers, _ = rows.shape
    outside = np.zeros(samples, np.bool_)
    for sample in range(samples):
        for layer in range(layers):
            snr, sinr = rows[0, sample, layer, SNR_DB], rows[0, sample, layer, LMMSE_DB]
            inside = limits[0] <= snr <= limits[1] and limits[2] <= sinr <= limits[3]
            outside[sample] |= not inside or snr - sinr > limits[4]
    return outside


@kernel
def _finish(rows: Real, outputs: Real, ceiling: Real, outside: Flags) -> tuple[Real, Real]:
    sets, samples, layers, _ = rows.shape
    bmdr, std = np.empty((sets, samples, layers)), np.empty((sets, samples, layers))
    for choice in range(sets):
        for sample in range(samples):
            widening = OUT_OF_RANGE_WIDENING if outside[sample] else 1.0
            for layer in range(layers):
                at, place = (choice * samples + sample) * layers + layer, (choice, sample, layer)
                scale = output_scale(rows[choice, sample, layer, LMMSE])
                value = rows[choice, sample, layer, BASE] + scale * outputs[at, 0]
                log_std = min(max(outputs[at, 1], LOG_STD_RANGE[0]), LOG_STD_RANGE[1])
                bmdr[place] = max(min(value, ceiling[place]), MIN_BMDR)
                std[place] = widening * scale * math.exp(log_std)
    return bmdr, std
