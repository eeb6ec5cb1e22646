"""The stored record of a stimulus folder: which shards it has, and the networks they are for."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import Field, PositiveInt

from linkadapt.errors import BundleError, InvalidInputError
from linkadapt.files.storage import write_bytes
from linkadapt.model.stored import FORMAT_VERSION, Provenance, Stored, parse
from linkadapt.offline.training.plans import NetworkPlan
from linkadapt.offline.training.shards import Shard

_FILE_NAME = "stimulus.json"
# (index, layers, groups, samples, draws)
_Shards = tuple[tuple[int, PositiveInt, PositiveInt, PositiveInt, PositiveInt], ...]


class _Network(Stored):
    max_layers: PositiveInt
    steps: PositiveInt
    hidden: tuple[PositiveInt, ...]
    labels: _Shards = Field(min_length=1)
    calibration: _Shards = Field(min_length=1)
    link: _Shards = Field(min_length=1)


class StimulusIndex(Stored):
    format_version: int = FORMAT_VERSION
    provenance: Provenance
    seed: int = Field(ge=0)
    common_order: bool
    networks: tuple[_Network, ...] = Field(min_length=1)

    def plans(self) -> list[NetworkPlan]:
        return [
            NetworkPlan(
                network.max_layers,
                {
                    purpose: tuple(
                        Shard(purpose, index, self.seed, layers, groups, samples, draws)
                        for index, layers, groups, samples, draws in getattr(network, purpose)
                    )
                    for purpose in ("labels", "calibration", "link")
                },
                network.steps,
                network.hidden,
            )
            for network in self.networks
        ]


def write_index(folder: Path, plans: Sequence[NetworkPlan], made: Provenance) -> None:
    networks = tuple(
        _Network(
            max_layers=plan.max_layers,
            steps=plan.steps,
            hidden=plan.hidden,
            **{
                purpose: tuple((s.index, s.layers, s.groups, s.samples, s.draws) for s in shards)
                for purpose, shards in plan.shards.items()
            },
        )
        for plan in plans
    )
    any_shard = plans[0].shards["labels"][0]
    index = StimulusIndex(
        provenance=made, seed=any_shard.seed, common_order=any_shard.common_order, networks=networks
    )
    write_bytes(folder / _FILE_NAME, index.model_dump_json().encode())


def read_index(folder: Path) -> StimulusIndex:
    path = folder / _FILE_NAME
    try:
        return parse(StimulusIndex, path.read_bytes(), path)
    except OSError as error:
        raise InvalidInputError(str(path), f"cannot be read: {error.strerror}") from error
    except BundleError as error:
        raise InvalidInputError("stimulus", str(error)) from error
