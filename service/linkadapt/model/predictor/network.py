"""Runs a detector's ONNX network: the BMDR of each layer on each sample, and its uncertainty."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnxruntime

from linkadapt.arrays import Complex, Flags, Ints, Real
from linkadapt.channel.batch import ALONE, LINEAR, Batch
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.model.bundle.manifest import Network
from linkadapt.model.curves.awgn import bmdr_at, lookup_tables
from linkadapt.model.features.common import BASE, LMMSE, LMMSE_DB
from linkadapt.model.features.kinds import WIDTHS, FeatureKind, Features
from linkadapt.model.predictor import dense

INPUT, OUTPUT = "features", "correction_and_log_std"
# Labels are cut off here. Below 0 a detector's LLRs do harm, which a decision must still see.
MIN_BMDR = -1.0
LOG_STD_RANGE = (-4.0, 2.0)
OUT_OF_RANGE_WIDENING = 3.0
# The top of the training range has few rows, so a stand-in channel keeps this far below it.
_INSIDE_DB = 10.0
_AMPLE_SNR = 1e3
_PROBES = 256
# predict(orders [all groups, layers], some groups) gives the BMDR of those groups, not clamped at
# 0, and its deviation. Both are [groups, samples, layers].
Predict = Callable[[Ints, Ints], tuple[Real, Real]]
# What a kernel needs to predict by itself: whether the features are linear, whether they are by
# norm, the limits of `find_outside`, and the `dense.Dense` that agrees with ONNX Runtime.
Native = tuple[bool, bool, Real, Real, Ints]


@inline
def output_scale(lmmse_bmdr: Any) -> Any:
    """The unit of the network's outputs: small where even LMMSE makes no errors.

    It takes a number in a kernel, and an array through `py_func`.
    """
    return np.float32(0.01) + np.float32(0.09) * np.sqrt(np.abs(np.float32(1) - lmmse_bmdr))


class Predictor:
    """One network. Safe to call from many threads."""

    def __init__(self, model: bytes, kind: FeatureKind, network: Network) -> None:
        if b"location" in model:  # the key by which ONNX names a file of weights
            raise ValueError("it refers to external data, which a bundle must not")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.log_severity_level = 4
        self._session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
        self._kind: FeatureKind = kind
        self._box = np.array([network.input_low, network.input_high], np.float32)
        watched = (*network.snr_db, *network.lmmse_sinr_db, network.max_interference_loss_db)
        self._limits = np.array(watched)
        self.network = network
        shares = np.random.default_rng(0).random((_PROBES, WIDTHS[kind]), np.float32)
        probes = self._box[0] + shares * (self._box[1] - self._box[0])
        trial = self._session.run([OUTPUT], {INPUT: probes})[0]
        if trial.shape != (_PROBES, 2) or trial.dtype != np.float32 or not np.isfinite(trial).all():
            raise ValueError(f"it does not map {WIDTHS[kind]} inputs to 2 finite outputs")
        self.native: Native | None = None
        if (plain := dense.read_dense(model, WIDTHS[kind])) is not None and plain.widths[-1] == 2:
            own = dense.run(plain.values, plain.widths, probes)
            if np.abs(own - trial).max() <= 1e-4 * (1 + np.abs(trial).max()):
                self.native = (kind == "linear", kind == "tree-by-norm", self._limits, *plain)

    def prepare(self, batch: Batch) -> tuple[Predict, Flags]:
        """A function for the batch, and which of its groups are out of range."""
        outside, groups_outside, count = find_outside(batch.levels_db, batch.samples, self._limits)
        known = self._nearest_known(batch, outside) if count else batch
        features = Features(self._kind, known)
        return partial(self._predict, features, batch, outside, count > 0), groups_outside

    def each_group(self, gram: Complex, orders: Ints) -> tuple[Real, Real, Flags]:
        """For `gram` [groups, samples, layers, layers] and `orders` [groups, layers]: the BMDR, its
        deviation, and which groups are out of range."""
        parts, orders = [], np.ascontiguousarray(orders, np.int64)
        for span in Batch.spans(gram):
            predict, outside = self.prepare(Batch.of(gram[span]))
            parts.append((*predict(orders[span], np.arange(len(outside))), outside))
        bmdr, std, outside = map(np.concatenate, zip(*parts, strict=True))
        return bmdr, std, outside

    def _predict(
        self,
        features: Features,
        batch: Batch,
        outside: Flags,
        any_outside: bool,
        orders: Ints,
        groups: Ints,
    ) -> tuple[Real, Real]:
        rows = features.rows(orders, groups)
        if any_outside:  # any column that is still out of range moves to the edge
            own = outside[groups].ravel()
            rows[own, :, LMMSE_DB:] = rows[own, :, LMMSE_DB:].clip(*self._box[:, LMMSE_DB:])
        outputs = self._session.run([OUTPUT], {INPUT: rows.reshape(-1, rows.shape[2])})[0]
        return finish(rows, outputs, batch.levels_db, outside, orders, groups, lookup_tables())

    def _nearest_known(self, batch: Batch, outside: Flags) -> Batch:
        """The batch with a like channel that the network knows for each sample `outside`.

        All layers are weakened alike while that harms none, and then the strongest alone.
        """
        gram, own = batch.gram.copy(), outside.ravel()
        highest = 10 ** ((self.network.snr_db[1] - _INSIDE_DB) / 10)
        snr = gram[own].diagonal(axis1=1, axis2=2).real
        excess = np.minimum(snr.max(1) / highest, snr.min(1) / _AMPLE_SNR).clip(min=1)
        gain = 1 / np.sqrt(np.maximum(snr / highest, excess[:, None]))
        gram[own] *= gain[:, :, None] * gain[:, None, :]
        return Batch.of(gram.reshape(*outside.shape, *gram.shape[1:]))


@kernel
def find_outside(levels_db: Real, samples: int, limits: Real) -> tuple[Flags, Flags, int]:
    """The samples [groups, samples] with a layer outside the training range, the groups with such
    a sample, and how many samples they are."""
    groups, count = len(levels_db) // samples, 0
    outside, any_outside = np.zeros((groups, samples), np.bool_), np.zeros(groups, np.bool_)
    for at in range(len(levels_db)):
        for layer in range(levels_db.shape[1]):
            snr, sinr = levels_db[at, layer, ALONE], levels_db[at, layer, LINEAR]
            inside = limits[0] <= snr <= limits[1] and limits[2] <= sinr <= limits[3]
            if not inside or snr - sinr > limits[4]:
                outside[at // samples, at % samples] = any_outside[at // samples] = True
                count += 1
                break
    return outside, any_outside, count


@kernel
def finish(
    rows: Real,
    outputs: Real,
    levels_db: Real,
    outside: Flags,
    orders: Ints,
    groups: Ints,
    tables: Real,
) -> tuple[Real, Real]:
    samples, layers = outside.shape[1], rows.shape[1]
    bmdr, std = np.empty((len(groups), samples, layers)), np.empty((len(groups), samples, layers))
    for job in range(len(groups)):
        group = groups[job]
        for sample in range(samples):
            row, far = job * samples + sample, outside[group, sample]
            # Out of range, no gain over the closed form is claimed.
            level, widening = (LINEAR, OUT_OF_RANGE_WIDENING) if far else (ALONE, 1.0)
            for layer in range(layers):
                at, scale = row * layers + layer, output_scale(rows[row, layer, LMMSE])
                value = rows[row, layer, BASE] + scale * outputs[at, 0]
                ceiling_db = levels_db[group * samples + sample, layer, level]
                ceiling = bmdr_at(tables, orders[group, layer], ceiling_db)
                log_std = min(max(outputs[at, 1], LOG_STD_RANGE[0]), LOG_STD_RANGE[1])
                bmdr[job, sample, layer] = max(min(value, ceiling), MIN_BMDR)
                std[job, sample, layer] = widening * scale * math.exp(np.float32(log_std))
    return bmdr, std
