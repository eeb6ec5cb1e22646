"""Runs a detector's ONNX network: the BMDR of each layer on each sample, and its uncertainty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import onnxruntime

from linkadapt.arrays import (
    Complex,
    Doubles2D,
    Flags,
    Flags1D,
    Ints,
    Ints1D,
    Ints2D,
    Real,
    Records,
    Singles2D,
)
from linkadapt.channel.batch import ChannelBatch, GroupSpan, LayerLoss, equal_batches
from linkadapt.kernels import simd
from linkadapt.kernels.compiler import inline, kernel
from linkadapt.kernels.simd import LANES
from linkadapt.model.curves.awgn import bmdr_at
from linkadapt.model.features.common import column_of
from linkadapt.model.features.kinds import WIDTHS, FeatureKind, prepare_features, seen_by
from linkadapt.model.predictor.description import Network
from linkadapt.model.predictor.onnx_file import has_external_data
from linkadapt.model.predictor.training_range import TrainingRange, find_outside, with_stand_ins

# For a program that loaded ONNX Runtime before this package, this is all that can still be done.
onnxruntime.disable_telemetry_events()

INPUT = "features"
OUTPUT = "correction_and_log_std"
# Labels are cut off here. Below 0 a detector's LLRs do harm, which a decision must still see.
MIN_BMDR = -1.0
LOG_STD_RANGE = (-4.0, 2.0)  # training does not push the second output beyond these
_OUT_OF_RANGE_WIDENING = 3.0  # of the deviation, which was never calibrated there
_PROBES = 256  # rows that a network is tried on when it is loaded
_CLOSED_FORM = column_of("closed_form_bmdr")
_LMMSE_BMDR = column_of("lmmse_bmdr")
_INTERFERENCE_FREE = column_of("interference_free_bmdr")
_AFTER_BMDRS = slice(column_of("lmmse_sinr"), None)


class SampleBmdr(NamedTuple):
    """Both are [samples, layers], as in the `ChannelBatch`. Only the asked groups are filled."""

    bmdr: Doubles2D  # not clamped at 0
    std: Doubles2D  # of its error


# Takes the modulation orders [all groups, layers], and the rising indices of some groups. Its next
# call may overwrite the result.
Predict = Callable[[Ints, Ints], SampleBmdr]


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
        self._low, self._high = np.array([network.input_low, network.input_high], np.float32)
        self._range = TrainingRange.of(network)
        self.network = network
        shares = np.random.default_rng(0).random((_PROBES, WIDTHS[kind]), np.float32)
        probes = self._low + shares * (self._high - self._low)
        trial = self._run(probes)
        if trial.dtype != np.float32 or not np.isfinite(trial).all():
            raise ValueError(f"it does not map {WIDTHS[kind]} inputs to 2 finite outputs")

    def _run(self, rows: Real) -> Real:
        """From [rows, width] to [rows, (correction, log of the deviation)]."""
        outputs: Real = self._session.run([OUTPUT], {INPUT: rows})[0]
        if outputs.shape != (len(rows), 2):
            raise ValueError(f"it maps {len(rows)} rows of inputs to the shape {outputs.shape}")
        return outputs

    def prepare(self, channels: ChannelBatch, groups: Ints, out_of_range: Flags) -> Predict:
        """Does the work that no modulation changes, for the groups with these rising indices, and
        marks those that are `out_of_range` [all groups]. `channels` are those of `seen_by`."""
        outside = np.zeros(len(channels.weight), np.bool_)
        any_outside = find_outside(channels, groups, self._range, outside, out_of_range)
        known = with_stand_ins(channels, outside, self._range) if any_outside else channels
        features = prepare_features(self.kind, known, groups)
        sinr_db = channels.lmmse_sinr_db
        predicted = SampleBmdr(np.empty(sinr_db.shape), np.empty(sinr_db.shape))

        def predict(orders: Ints, requested: Ints) -> SampleBmdr:
            rows = features(orders, requested)
            if any_outside:
                self._move_into_range(rows, channels, outside, requested)
            outputs = self._run(rows)
            _to_bmdr(rows, outputs, channels.groups, sinr_db, outside, orders, requested, predicted)
            return predicted

        return predict

    def each_group(
        self, gram: Complex, orders: Ints, losses: Records[LayerLoss] | None = None
    ) -> tuple[SampleBmdr, Flags]:
        """For `gram` [groups, samples, layers, layers], and `orders` and `losses` [groups, layers]:
        the BMDR as [groups, samples, layers], and which groups are out of range."""
        orders = np.array(orders, np.int64, order="C")
        bmdr = np.empty(gram.shape[:3])
        std = np.empty(gram.shape[:3])
        out_of_range = np.zeros(len(gram), np.bool_)
        for span in equal_batches(gram.shape):
            groups = np.arange(len(gram[span]))
            channels = ChannelBatch.of_equal_groups(gram[span])
            if losses is not None:
                channels.losses[:] = losses[span]
            predict = self.prepare(seen_by(self.kind, channels), groups, out_of_range[span])
            predicted = predict(orders[span], groups)
            bmdr[span] = predicted.bmdr.reshape(bmdr[span].shape)
            std[span] = predicted.std.reshape(std[span].shape)
        return SampleBmdr(bmdr, std), out_of_range

    def _move_into_range(
        self, rows: Real, channels: ChannelBatch, outside: Flags, requested: Ints
    ) -> None:
        """An input of a stand-in that is still out of range moves to the edge."""
        spans = channels.groups
        rows_per_sample = np.zeros(len(channels.groups), np.int64)
        rows_per_sample[requested] = spans["num_layers"][requested]
        rows_outside = outside.repeat(rows_per_sample.repeat(spans["num_samples"]))
        low = self._low[_AFTER_BMDRS]
        high = self._high[_AFTER_BMDRS]
        rows[rows_outside, _AFTER_BMDRS] = rows[rows_outside, _AFTER_BMDRS].clip(low, high)


@kernel
def _to_bmdr(
    rows: Singles2D,
    outputs: Singles2D,
    spans: Records[GroupSpan],
    lmmse_sinr_db: Singles2D,
    outside: Flags1D,
    orders: Ints2D,
    groups: Ints1D,
    predicted: SampleBmdr,
) -> None:
    """BMDR = closed form + scale × correction, and σ = scale × exp(log of the deviation).

    No BMDR is above that of the layer alone. Out of range, none is above the LMMSE formula's.
    """
    widths = np.zeros(len(outputs) + LANES, np.float32)
    for at in range(len(outputs)):
        widths[at] = outputs[at, 1]
    for at in range(0, len(outputs), LANES):
        simd.store(widths, at, simd.exp(simd.clip(simd.load(widths, at), *LOG_STD_RANGE)))
    row = 0
    for index in groups:
        group = spans[index]
        for sample in range(group.first_sample, group.first_sample + group.num_samples):
            widening = _OUT_OF_RANGE_WIDENING if outside[sample] else 1.0
            for layer in range(group.num_layers):
                scale = output_scale(rows[row, _LMMSE_BMDR])
                ceiling = rows[row, _INTERFERENCE_FREE]
                if outside[sample]:
                    ceiling = bmdr_at(orders[index, layer], lmmse_sinr_db[sample, layer])
                value = rows[row, _CLOSED_FORM] + scale * outputs[row, 0]
                predicted.bmdr[sample, layer] = max(min(value, ceiling), MIN_BMDR)
                predicted.std[sample, layer] = widening * scale * widths[row]
                row += 1
