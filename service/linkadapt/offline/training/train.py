"""The training job: labels, networks, calibration, and the detector's entry in a manifest."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from linkadapt.model.bundle.loading import Bundle, DetectorModel
from linkadapt.model.bundle.manifest import DetectorEntry
from linkadapt.model.features.kinds import FeatureKind
from linkadapt.model.predictor.description import LinkError, Network
from linkadapt.model.predictor.network import Predictor
from linkadapt.model.stored import Provenance
from linkadapt.offline.bundle_writer import reference
from linkadapt.offline.runner import Result, Runner, read_result
from linkadapt.offline.training.calibration import UNCALIBRATED, calibrate
from linkadapt.offline.training.fitting import FitSpec, fit_network
from linkadapt.offline.training.labels import LabelSpec, label_shard
from linkadapt.offline.training.link_error import LinkSpec, fit_link_error, link_shard
from linkadapt.offline.training.onnx_export import export_onnx
from linkadapt.offline.training.plans import NetworkPlan, Size, plan_networks
from linkadapt.offline.training.probe import CheckedDetector
from linkadapt.offline.training.shards import Shard

_RANGE_FIELDS = (
    "input_low",
    "input_high",
    "snr_db",
    "lmmse_sinr_db",
    "max_interference_loss_db",
    "training_rows",
)


class LlrSource(Protocol):
    """Turns shards into files of labels or of decoding trials."""

    def labels(self, runner: Runner, shards: Sequence[Shard]) -> list[Path]: ...

    def link(self, runner: Runner, shards: Sequence[Shard], base: Bundle) -> list[Path]: ...


@dataclass(frozen=True)
class CalledDetector:
    """LLRs from a detector that the workers can call."""

    detector: CheckedDetector

    def labels(self, runner: Runner, shards: Sequence[Shard]) -> list[Path]:
        specs = [self._spec(shard) for shard in shards]
        return runner.map(shards[0].purpose, label_shard, specs)

    def link(self, runner: Runner, shards: Sequence[Shard], base: Bundle) -> list[Path]:
        table, digest = base.table.uncorrected(), base.manifest.table.sha256
        specs = [LinkSpec(self._spec(shard), digest, table) for shard in shards]
        return runner.map("link", link_shard, specs)

    def _spec(self, shard: Shard) -> LabelSpec:
        found = self.detector
        return LabelSpec(found.source, shard, found.fingerprint, llr_scales=found.llr_scales)


@dataclass(frozen=True)
class Training:
    name: str
    source: str
    llrs: LlrSource
    features: FeatureKind
    common_order: bool
    cost: float
    plans: Sequence[NetworkPlan]
    seed: int
    command: str


def train(runner: Runner, job: Training, base: Bundle) -> tuple[DetectorEntry, dict[str, bytes]]:
    """The detector's entry, and its files by name."""
    fit_specs = []
    for plan in job.plans:
        paths = job.llrs.labels(runner, plan.shards["labels"])
        names, labels = tuple(path.stem for path in paths), [read_result(path) for path in paths]
        fit_specs.append(FitSpec(job.features, plan.hidden, plan.steps, job.seed, names, labels))
    fits = runner.results("networks", fit_network, fit_specs)

    networks, files = [], {}
    for plan, fit in zip(job.plans, fits, strict=True):
        name = f"{job.name}.{plan.max_layers}.onnx"
        files[name] = export_onnx(fit)
        link_files = job.llrs.link(runner, plan.shards["link"], base)
        link = fit_link_error([read_result(path) for path in link_files])
        network = _describe(name, files[name], plan, fit, link)
        networks.append(
            _calibrated(runner, job.llrs, plan, Predictor(files[name], job.features, network))
        )
    entry = DetectorEntry(
        source=job.source,
        cost=job.cost,
        features=job.features,
        common_order=job.common_order,
        networks=tuple(networks),
        provenance=Provenance.now(job.command, job.seed, "torch", "sionna-no-rt"),
    )
    return entry, files


def calibrate_again(
    runner: Runner, model: DetectorModel, llrs: LlrSource, size: Size, made: Provenance
) -> DetectorEntry:
    """The detector's entry, with the law of its networks' errors fitted anew."""
    entry, seed = model.entry, made.seed or 0
    plans = plan_networks(entry.features, entry.max_layers, size, seed, entry.common_order)
    networks = tuple(
        _calibrated(runner, llrs, plan, model.predictor(plan.max_layers)) for plan in plans
    )
    return entry.model_copy(update={"networks": networks, "calibration_provenance": made})


def _calibrated(
    runner: Runner, llrs: LlrSource, plan: NetworkPlan, predictor: Predictor
) -> Network:
    shards = [read_result(path) for path in llrs.labels(runner, plan.shards["calibration"])]
    uncertainty, held_out = calibrate(predictor, shards)
    return predictor.network.model_copy(update={"uncertainty": uncertainty, "held_out": held_out})


def _describe(
    name: str, content: bytes, plan: NetworkPlan, fit: Result, link: LinkError
) -> Network:
    return Network.model_validate(
        {
            **reference(name, content).model_dump(),
            **{field: fit[field].astype(float).round(4).tolist() for field in _RANGE_FIELDS},
            "max_layers": plan.max_layers,
            "uncertainty": UNCALIBRATED,
            "link": link,
            "held_out": {},
        }
    )
