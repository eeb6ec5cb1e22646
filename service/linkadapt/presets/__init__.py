"""What is known of the open stacks' PUSCH receivers. docs/stacks.md has the sources."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from linkadapt import checks
from linkadapt.channel.receiver import Receiver
from linkadapt.decision.fixed_detector import FixedDetector
from linkadapt.model.bundle.loading import Bundle
from linkadapt.model.curves.table import CerTable
from linkadapt.model.curves.table_format import Correction
from linkadapt.model.stored import FORMAT_VERSION, Provenance, Stored, parse
from linkadapt.values import DEFAULT_DETECTORS

PresetName = Literal["ocudu", "oai"]


class DecoderCurves(Stored):
    """How much more SNR a stack's decoder needs than the simulated one."""

    format_version: int = FORMAT_VERSION
    provenance: Provenance
    corrections: tuple[Correction, ...]


@dataclass(frozen=True)
class Preset:
    """The first three are defaults for the settings of those names."""

    detectors: tuple[str, ...] = DEFAULT_DETECTORS
    receiver: Receiver = Receiver()  # noqa: RUF009
    common_order: bool = False
    fixed_detector: FixedDetector | None = None
    decoder_curves: Path | None = None  # a file of `DecoderCurves`

    def with_decoder_curves(self, bundle: Bundle) -> Bundle:
        """A bundle that has measured curves of its own keeps those."""
        if self.decoder_curves is None or bundle.table.stored.corrections:
            return bundle
        content = self.decoder_curves.read_bytes()
        curves = parse(DecoderCurves, content, self.decoder_curves)
        update = {"corrections": curves.corrections, "corrections_provenance": curves.provenance}
        return replace(
            bundle,
            table=CerTable(bundle.table.stored.model_copy(update=update)),
            version=hashlib.sha256(bundle.version.encode() + content).hexdigest()[:12],
        )


NO_PRESET = Preset()
PRESETS: dict[PresetName, Preset] = {
    # Its commit 9b0cfa600d. `tests/benchmarks/first_blocks.py --fit` found the receiver's numbers,
    # in its verdicts on UMa channels.
    "ocudu": Preset(
        detectors=("zf",),
        receiver=Receiver(estimator="filter", filter_prbs=1.0, evm_percent=2.0),
    ),
    "oai": Preset(
        detectors=("lmmse", "ml"),
        common_order=True,
        fixed_detector=FixedDetector("ml", num_layers=2, max_order=6),
        decoder_curves=Path(__file__).with_name("oai_decoder.json"),
    ),
}


def find_preset(name: PresetName | None) -> Preset:
    return NO_PRESET if name is None else PRESETS[checks.one_of("preset", name, PresetName)]
