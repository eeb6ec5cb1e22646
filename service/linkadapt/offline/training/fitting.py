"""Trains one network on labels."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from linkadapt.arrays import Real
from linkadapt.channel.linalg import gram_matrix
from linkadapt.model.features.common import DB_UNIT, column_of
from linkadapt.model.features.kinds import FeatureKind, features
from linkadapt.model.predictor.network import LOG_STD_RANGE, MIN_BMDR, output_scale
from linkadapt.offline.runner import Result

if TYPE_CHECKING:
    from torch import Tensor

_BATCH = 4096
_RATE, _MATRIX_RATE, _DECAY = 3e-3, 1e-2, 0.02
# About the variance of a half label, in output units. It only weights the deviation's loss.
_LABEL_VARIANCE = 0.5
# A row counts as hard from about this BMDR error.
_HARD = 0.02
# The training range leaves out this share of rows at each end.
_RARE = 2e-4


@dataclass(frozen=True)
class FitSpec:
    kind: FeatureKind
    hidden: tuple[int, ...]
    steps: int
    seed: int
    label_names: tuple[str, ...]  # these stand for `labels` in the spec's repr
    labels: Sequence[Result] = field(repr=False)


def training_rows(kind: FeatureKind, labels: Sequence[Result]) -> tuple[Real, Real]:
    """Inputs [rows, width] and both half labels [rows, 2]."""
    inputs, targets = [], []
    for shard in labels:
        rows = features(kind, gram_matrix(shard["h"]), shard["orders"])
        inputs.append(rows.reshape(-1, rows.shape[-1]))
        targets.append(shard["bmdr"].reshape(2, -1).T)
    return np.concatenate(inputs), np.concatenate(targets)


def fit_network(spec: FitSpec) -> Result:
    """`weight0`, `bias0`, ... of a ReLU network on raw features, and the training range."""
    inputs, halves = training_rows(spec.kind, spec.labels)
    snr, sinr = (inputs[:, column_of(name)] * DB_UNIT for name in ("snr", "lmmse_sinr"))
    result = {
        "input_low": inputs.min(0),
        "input_high": inputs.max(0),
        "snr_db": np.quantile(snr, [_RARE, 1 - _RARE]),
        "lmmse_sinr_db": np.quantile(sinr, [_RARE, 1 - _RARE]),
        "max_interference_loss_db": np.quantile(snr - sinr, 1 - _RARE) + 0.1,
        "training_rows": np.array(len(inputs)),
    }
    # Raising both halves alike keeps their difference, the label noise.
    halves += (MIN_BMDR - halves.mean(1, keepdims=True)).clip(min=0)
    scale = output_scale(inputs[:, column_of("lmmse_bmdr"), None])
    closed_form = inputs[:, column_of("closed_form_bmdr"), None]
    targets = np.hstack([(halves - closed_form) / scale, scale, closed_form])
    mean, whitening = _whitening(inputs[:: 1 + len(inputs) // 200_000])
    for start in range(0, len(inputs), _BATCH):
        inputs[start : start + _BATCH] = (inputs[start : start + _BATCH] - mean) @ whitening
    with _no_denormals():
        layers = _train(spec, inputs, targets)
    first = whitening @ layers[0][0]
    layers[0] = first, layers[0][1] - mean @ first
    for index, (weight, bias) in enumerate(layers):
        result[f"weight{index}"], result[f"bias{index}"] = weight, bias
    return result


def _whitening(inputs: Real) -> tuple[Real, Real]:
    """The features overlap heavily; decorrelating them speeds up learning."""
    mean, std = inputs.mean(0, dtype=np.float64), inputs.std(0, dtype=np.float64) + 1e-2
    values, vectors = np.linalg.eigh(np.cov(((inputs - mean) / std).T))
    matrix = (vectors / np.sqrt(values + 0.05)) @ vectors.T / std[:, None]
    return mean.astype(np.float32), matrix.astype(np.float32)


@contextmanager
def _no_denormals() -> Iterator[None]:
    """The momentum of an idle unit decays into them, and they are slow."""
    import torch

    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def _train(spec: FitSpec, inputs: Real, targets: Real) -> list[tuple[Real, Real]]:
    import torch

    torch.set_num_threads(1)
    torch.manual_seed(spec.seed)
    layers = [torch.nn.Linear(*sizes) for sizes in pairwise((inputs.shape[1], *spec.hidden, 2))]
    torch.nn.init.zeros_(layers[-1].weight)
    layers[-1].bias.data = torch.tensor([0.0, -1.5])
    matrices = [layer.weight for layer in layers[:-1]]
    others = [layers[-1].weight, *(layer.bias for layer in layers)]
    adam = torch.optim.AdamW(others, lr=_RATE, weight_decay=0, fused=True)
    momenta = [torch.zeros_like(matrix) for matrix in matrices]
    all_inputs, all_targets = torch.from_numpy(inputs), torch.from_numpy(targets)
    for step in range(spec.steps):
        rows = torch.randint(len(inputs), (_BATCH,))
        values = all_inputs.index_select(0, rows)
        for layer in layers[:-1]:
            values = layer(values).relu_()
        _loss(layers[-1](values), all_targets.index_select(0, rows)).backward()  # type: ignore[no-untyped-call]
        pace = min(1, (step + 1) / 50) * (1 - step / spec.steps)
        adam.param_groups[0]["lr"] = _RATE * pace
        adam.step()
        adam.zero_grad()
        with torch.no_grad():
            for matrix, momentum in zip(matrices, momenta, strict=True):
                _muon_step(matrix, momentum, _MATRIX_RATE * pace)
    return [(layer.weight.detach().numpy().T, layer.bias.detach().numpy()) for layer in layers]


def _loss(outputs: "Tensor", targets: "Tensor") -> "Tensor":
    """Squared BMDR error for the correction, with less weight on rows that cannot be learnt and
    on those that no grant can use.

    The product of the two halves' residuals has the network's squared error as its mean, free of
    label noise, and trains the deviation.
    """
    residuals, scale, base = targets[:, :2] - outputs[:, :1], targets[:, 2], targets[:, 3]
    log_std, bounded = outputs[:, 1], outputs[:, 1].detach().clamp(*LOG_STD_RANGE)
    variance = (2 * bounded).exp()
    useful = (1 + 2 * (base + scale * outputs[:, 0].detach())).clamp(0.1, 1)
    squares = (10 * scale * residuals.mean(1)) ** 2 / (1 + variance * (scale / _HARD) ** 2).sqrt()
    product = residuals.detach().prod(1)
    surprise = ((product - variance) / (variance + _LABEL_VARIANCE)).clamp(-30, 30)
    weight = variance / (variance + 0.1 * _LABEL_VARIANCE)
    deviation = (log_std - bounded) ** 2 - surprise * weight * log_std
    return (useful * (squares + 0.1 * deviation)).mean()


def _muon_step(matrix: "Tensor", momentum: "Tensor", rate: float) -> None:
    """Muon (Jordan et al., 2024): steps along the orthogonalised momentum.

    torch's own iterates in bfloat16, which most processors only emulate.
    """
    assert matrix.grad is not None
    update = momentum.lerp_(matrix.grad, 0.05).lerp(matrix.grad, 0.05)
    tall = update.shape[0] > update.shape[1]
    update = (update.T if tall else update) / (update.norm() + 1e-12)
    for _ in range(5):
        square = update @ update.T
        update = 3.4445 * update + (2.0315 * square @ square - 4.775 * square) @ update
    matrix.mul_(1 - rate * _DECAY).sub_(update.T if tall else update, alpha=rate)
    matrix.grad = None
