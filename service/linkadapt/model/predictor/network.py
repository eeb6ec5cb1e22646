"""Runs a detector's ONNX network: the BMDR of each layer on each sample, and its uncertainty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import onnxruntime

from linkadapt.arrays import Complex, Flags, Ints, Real, Records
from linkadapt.channel.batch import ChannelBatch, LayerLoss, equal_batches
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, one_type_kernel
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.awgn import AwgnCurves, awgn_curves, bmdr_at
from linkadapt.model.features.common import column_of
from linkadapt.model.features.kinds import (
    WIDTHS,
    FeatureKind,
    RowKind,
    feature_rows,
    prepare_features,
    seen_by,
)
from linkadapt.model.features.rows import FeatureRows, as_matrix, feature_of, rows_of
from linkadapt.model.predictor.dense import Dense, as_dense, run_dense
from linkadapt.model.predictor.description import Network
from linkadapt.model.predictor.onnx_file import has_external_data
from linkadapt.model.predictor.training_range import TrainingRange, find_outside, with_stand_ins

# For a program that loaded ONNX Runtime before this package, this is all that can still be done.
onnxruntime.disable_telemetry_events()

INPUT, OUTPUT = "features", "correction_and_log_std"
# Labels are cut off here. Below 0 a detector's LLRs do harm, which a decision must still see.
MIN_BMDR = -1.0
LOG_STD_RANGE = (-4.0, 2.0)  # training does not push the second output beyond these
_OUT_OF_RANGE_WIDENING = 3.0  # of the deviation, which was never calibrated there
_PROBES = 256  # rows that a network is tried on when it is loaded
_CLOSED_FORM, _LMMSE_BMDR = column_of("closed_form_bmdr"), column_of("lmmse_bmdr")
_INTERFERENCE_FREE = column_of("interference_free_bmdr")
_AFTER_BMDRS = slice(column_of("lmmse_sinr"), None)


class SampleBmdr(NamedTuple):
    """Both are [samples, layers], as in the `ChannelBatch`. Only the asked groups are filled."""

    bmdr: Real  # not clamped at 0
    std: Real  # of its error


# Takes the modulation orders [all groups, layers], and the rising indices of some groups.
Predict = Callable[[Ints, Ints], SampleBmdr]


class InKernel(NamedTuple):
    """A `Predictor` that a kernel can run, on channels within its range."""

    network: Dense
    kind: RowKind
    training_range: TrainingRange


class Prepared(NamedTuple):
    predict: Predict
    out_of_range: Flags  # [all groups]


@inline
def output_scale(lmmse_bmdr: Any) -> Any:
    """The unit of the network's outputs: small where even LMMSE makes no errors."""
    return np.float32(0.01) + np.float32(0.09) * np.sqrt(np.abs(np.float32(1) - lmmse_bmdr))


class Predictor:
    """One network. Safe to call from many threads."""

    def __init__(self, model: bytes, kind: FeatureKind, network: Network) -> None:
        if has_external_data(model):
            raise ValueError("it refers to external data, which a bundle must not")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.log_severity_level = 4
        self._session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
        self.kind: FeatureKind = kind
        self.in_kernel: InKernel | None = None
        self._low, self._high = np.array([network.input_low, network.input_high], np.float32)
        self._range, self.network = TrainingRange.of(network), network
        shares = np.random.default_rng(0).random((_PROBES, WIDTHS[kind]), np.float32)
        probes = self._low + shares * (self._high - self._low)
        trial = self._run(probes)
        if trial.shape != (_PROBES, 2) or trial.dtype != np.float32 or not np.isfinite(trial).all():
            raise ValueError(f"it does not map {WIDTHS[kind]} inputs to 2 finite outputs")
        if (dense := as_dense(model, probes, trial)) is not None:
            self.in_kernel = InKernel(dense, RowKind.of(kind), self._range)

    def _run(self, rows: Real) -> Real:
        """From [rows, width] to [rows, (correction, log of the deviation)]."""
        if self.in_kernel is not None:
            return run_dense(self.in_kernel.network, rows_of(rows))
        outputs: Real = self._session.run([OUTPUT], {INPUT: rows})[0]
        return outputs

    def prepare(self, channels: ChannelBatch, groups: Ints) -> Prepared:
        """Does the work that no modulation changes, for the groups with these rising indices.
        `channels` are those of `seen_by`."""
        outside, groups_outside, any_outside = find_outside(channels, groups, self._range)
        known = with_stand_ins(channels, outside, self._range) if any_outside else channels
        factors, awgn = prepare_features(RowKind.of(self.kind), known, groups), awgn_curves()

        def predict(orders: Ints, asked: Ints) -> SampleBmdr:
            rows = feature_rows(known, factors, awgn, orders, asked)
            matrix = as_matrix(rows)
            if any_outside:
                self._move_into_range(matrix, channels, outside, asked)
            return to_bmdr(rows, self._run(matrix), channels, outside, awgn, orders, asked)

        return Prepared(predict, groups_outside)

    def each_group(
        self,
        gram: Complex,
        orders: Ints,
        precoded: Flags | None = None,
        losses: Records[LayerLoss] | None = None,
    ) -> tuple[SampleBmdr, Flags]:
        """For `gram` [groups, samples, layers, layers] and `orders` [groups, layers]: the BMDR as
        [groups, samples, layers], and which groups are out of range. `precoded` [layers] is the
        same for all groups, and `losses` is [groups, layers]."""
        parts, orders = [], np.ascontiguousarray(orders, np.int64)
        for span in equal_batches(gram.shape):
            groups = np.arange(len(gram[span]))
            spread = {} if precoded is None else dict.fromkeys(groups.tolist(), precoded)
            channels = ChannelBatch.of_equal_groups(gram[span])
            if losses is not None:
                channels.losses[:] = losses[span]
            predict, outside = self.prepare(seen_by(self.kind, channels, spread), groups)
            parts.append((*predict(orders[span], groups), outside))
        bmdr, std, outside = map(np.concatenate, zip(*parts, strict=True))
        return SampleBmdr(bmdr.reshape(gram.shape[:3]), std.reshape(gram.shape[:3])), outside

    def _move_into_range(
        self, rows: Real, channels: ChannelBatch, outside: Flags, asked: Ints
    ) -> None:
        """An input of a stand-in that is still out of range moves to the edge."""
        spans, rows_per_sample = channels.groups, np.zeros(len(channels.groups), np.int64)
        rows_per_sample[asked] = spans["num_layers"][asked]
        own = outside.repeat(rows_per_sample.repeat(spans["num_samples"]))
        low, high = self._low[_AFTER_BMDRS], self._high[_AFTER_BMDRS]
        rows[own, _AFTER_BMDRS] = rows[own, _AFTER_BMDRS].clip(low, high)


@one_type_kernel
def to_bmdr(
    rows: FeatureRows,
    outputs: Real,
    channels: ChannelBatch,
    outside: Flags,
    awgn: AwgnCurves,
    orders: Ints,
    groups: Ints,
) -> SampleBmdr:
    """BMDR = closed form + scale × correction, and σ = scale × exp(log of the deviation).

    No BMDR is above that of the layer alone. Out of range, none is above the LMMSE formula's.
    """
    bmdr, std, row = np.empty(channels.snr_db.shape), np.empty(channels.snr_db.shape), 0
    widths = np.zeros(len(outputs) + LANES, np.float32)
    for at in range(len(outputs)):
        widths[at] = outputs[at, 1]
    for at in range(0, len(outputs), LANES):
        simd.store(widths, at, simd.exp(simd.clip(simd.load(widths, at), *LOG_STD_RANGE)))
    for index in groups:
        group = channels.groups[index]
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            widening = _OUT_OF_RANGE_WIDENING if outside[sample] else 1.0
            for layer in range(group.num_layers):
                scale = output_scale(feature_of(rows, row, _LMMSE_BMDR))
                ceiling = feature_of(rows, row, _INTERFERENCE_FREE)
                if outside[sample]:
                    lmmse_db = channels.lmmse_sinr_db[sample, layer]
                    ceiling = bmdr_at(awgn, orders[index, layer], lmmse_db)
                value = feature_of(rows, row, _CLOSED_FORM) + scale * outputs[row, 0]
                bmdr[sample, layer] = max(min(value, ceiling), MIN_BMDR)
                std[sample, layer] = widening * scale * widths[row]
                row += 1
    return SampleBmdr(bmdr, std)
