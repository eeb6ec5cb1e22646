"""The options with which `verify` and `models evaluate` choose their groups and detectors."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from linkadapt.cli import options
from linkadapt.cli.output import note, note_llr_scales
from linkadapt.errors import InvalidInputError

if TYPE_CHECKING:
    from linkadapt.offline.runner import Runner
    from linkadapt.offline.verification.cases import Case
    from linkadapt.offline.verification.judge import Judge
    from linkadapt.offline.verification.subject import Subject
    from linkadapt.server.settings import Settings

Callables = Annotated[
    list[str] | None, Option("--detector", help="module:name of your own detector in the bundle.")
]
Arrays = Annotated[str, Option(help="Antennas x UEs, with commas: 2x2, 4x2, 4x4, 8x4, 16x4, 16x8.")]
Scenario = Annotated[str, Option(help="umi and cdl-b are the ones left out of training.")]
Groups = Annotated[int, Option(min=1, max=100_000, help="Groups of UEs for each array.")]
Prbs = Annotated[int | None, Option(min=1, max=275, help="[default: 24, or the file's]")]
SnrRange = Annotated[str | None, Option(help="SNR per antenna: one value, or LOW,HIGH.")]


@dataclass(frozen=True)
class CaseOptions:
    arrays: str
    scenario: str
    channels: Path | None
    variable: str | None
    axes: str | None
    layout: str | None
    noise_power: float | None
    snr_db: str | None
    groups: int
    prbs: int | None

    def draw(self, runner: "Runner", seed: int, samples_per_prb: int = 1) -> "list[Case]":
        """`samples_per_prb` is that of modelled channels. A file's stay as they are."""
        from linkadapt.files.channels import read_channels
        from linkadapt.offline.verification.cases import file_cases, modelled_cases

        snr_db = None
        if self.snr_db is not None:
            ends = options.numbers("--snr-db", self.snr_db, float)
            if len(ends) > 2 or not -40 <= ends[0] <= ends[-1] <= 70:
                raise InvalidInputError("--snr-db", "must be one value or LOW,HIGH, in -40 to 70")
            snr_db = ends[0], ends[-1]
        if self.channels is None:
            arrays, prbs = options.names(self.arrays), self.prbs or 24
            return modelled_cases(
                runner, arrays, self.scenario, self.groups, prbs, snr_db, seed, samples_per_prb
            )
        file = read_channels(self.channels, self.variable, self.axes, self.layout)
        prbs = self.prbs or file.num_prbs
        return file_cases(file, self.groups, prbs, self.noise_power, snr_db, seed)


def load_subject(
    models: Path | None,
    detectors: str | None,
    callables: list[str] | None,
    mcs_table: str,
    cases: "list[Case]",
    settings: "Settings",
    judge: "Judge | None" = None,
) -> "Subject":
    """Of the `settings`, those that describe the receiver count, but for a preset's decoder curves:
    the jobs run our own decoder. By default the judge is the ideal receiver."""
    from linkadapt.configuration import Configuration
    from linkadapt.model.bundle.loading import load_bundle
    from linkadapt.offline.verification.judge import Judge
    from linkadapt.offline.verification.subject import Subject
    from linkadapt.presets import find_preset
    from linkadapt.values import DEFAULT_DETECTORS

    bundle = load_bundle(models)
    named = options.names(detectors or "")
    for source in callables or ():
        trained = [name for name, model in bundle.detectors.items() if model.entry.source == source]
        if not trained:
            raise InvalidInputError("--detector", f"the bundle has nothing trained for {source}")
        named += trained
    preset = find_preset(settings.preset)
    if preset.decoder_curves is not None:
        note(f"this job runs linkadapt's own decoder, so {settings.preset}'s curves are left out")
    usual = settings.detectors if settings.preset else DEFAULT_DETECTORS
    configuration = Configuration(
        bundle,
        named if detectors or callables else usual,
        mcs_tables={},
        costs={},
        receiver=settings.receiver,
        common_order=settings.common_order,
        preset=replace(preset, decoder_curves=None),
    )
    layers = max(case.channel.h.shape[-1] for case in cases)
    if named and layers > configuration.max_layers(named):
        name = min(named, key=lambda name: bundle.detectors[name].entry.max_layers)
        most = bundle.detectors[name].entry.max_layers
        raise InvalidInputError("--detectors", f"{name} serves up to {most} layers, not {layers}")
    antennas = cases[0].channel.h.shape[1]
    subject = Subject(configuration, callables or (), mcs_table, antennas, judge or Judge())
    for checked in subject.detectors.values():
        note_llr_scales(checked.source, checked.llr_scales)
    return subject
