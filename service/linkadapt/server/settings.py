"""The server's settings: flags over environment variables over a TOML file over a preset."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator
from pydantic_settings import (
    BaseSettings,
    EnvSettingsSource,
    NoDecode,
    SettingsConfigDict,
    SettingsError,
)

from linkadapt.adapter import LinkAdapter
from linkadapt.cell.quota import StateLimits
from linkadapt.channel.receiver import Receiver
from linkadapt.configuration import Configuration
from linkadapt.errors import InvalidInputError
from linkadapt.files.storage import read_toml, with_plain_keys
from linkadapt.learning.context import MAX_PERIOD_SLOTS
from linkadapt.model.bundle.loading import load_bundle
from linkadapt.presets import PRESETS, PresetName, find_preset
from linkadapt.server.addresses import split_address, split_list
from linkadapt.server.environment import PREFIX, check_variables, nearest
from linkadapt.values import DEFAULT_DETECTORS, Search


def _checked_address(address: str) -> str:
    split_address(address)
    return address


def _checked_list(addresses: str) -> str:
    split_list(addresses)
    return addresses


def _split_names(names: object) -> object:
    return [n.strip() for n in names.split(",") if n.strip()] if isinstance(names, str) else names


Address = Annotated[str, AfterValidator(_checked_address)]
# Those on which a grant depends, beside the bundle.
DECIDING = {
    *("preset", "detectors", "search", "common_order", "tdd_period_slots", "map_share", "receiver"),
    *("costs", "mcs_tables", "max_cells", "max_ues", "max_srs_mib", "expiry_seconds"),
}


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, extra="forbid", frozen=True
    )

    format_version: int = Field(1, ge=1, le=1)
    listen: Annotated[str, AfterValidator(_checked_list)] = "127.0.0.1:50051"
    metrics_listen: Address = "127.0.0.1:9464"
    preset: PresetName | None = None
    detectors: Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split_names)] = (
        DEFAULT_DETECTORS
    )
    models: Path | None = None
    search: Search = "joint"
    common_order: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    allow_plaintext: bool = False
    allow_plaintext_metrics: bool = False
    # With more, the thread that takes calls in starves, and a backlog grows where none is shed.
    threads: int = Field(1, ge=1, le=256)
    max_calls: int = Field(64, ge=1, le=1024)
    max_streams: int = Field(64, ge=1, le=1024)
    max_cells: int = Field(StateLimits.max_cells, ge=1)
    max_ues: int = Field(StateLimits.max_ues, ge=1)
    max_srs_mib: int = Field(StateLimits.max_srs_mib, ge=1)
    expiry_seconds: float = Field(StateLimits.expiry_seconds, gt=0, le=1e9)
    drain_seconds: float = Field(0.0, ge=0, le=3600)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    tdd_period_slots: int = Field(MAX_PERIOD_SLOTS, ge=1, le=MAX_PERIOD_SLOTS)
    map_share: float = Field(1.0, ge=0, le=1)
    record: Path | None = None
    max_record_mib: int = Field(2048, ge=1)
    receiver: Receiver = Receiver()
    costs: dict[str, float] = {}
    mcs_tables: dict[str, list[tuple[int, float]]] = {}

    @model_validator(mode="before")
    @classmethod
    def _over_the_preset(cls, given: dict[str, Any]) -> dict[str, Any]:
        """A `receiver` table changes only the fields that it names."""
        if given.get("preset") not in list(PRESETS):
            return given
        preset = PRESETS[given["preset"]]
        receiver = given.get("receiver", {})
        if isinstance(receiver, dict):
            receiver = asdict(preset.receiver) | receiver
        defaults = {"detectors": preset.detectors, "common_order": preset.common_order}
        return defaults | given | {"receiver": receiver}

    def configuration(self) -> Configuration:
        bundle = load_bundle(self.models)
        return Configuration(
            bundle,
            self.detectors,
            self.mcs_tables,
            self.costs,
            self.search,
            self.receiver,
            self.tdd_period_slots,
            self.common_order,
            find_preset(self.preset),
            self.map_share,
        )

    def state_limits(self) -> StateLimits:
        return StateLimits(self.max_cells, self.max_ues, self.max_srs_mib, self.expiry_seconds)

    def adapter(self) -> LinkAdapter:
        return LinkAdapter(
            self.models,
            list(self.detectors),
            search=self.search,
            mcs_tables=self.mcs_tables,
            costs=self.costs,
            receiver=self.receiver,
            tdd_period_slots=self.tdd_period_slots,
            common_order=self.common_order,
            preset=self.preset,
        )


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """A flag that is None was not given."""
    given = {name: value for name, value in flags.items() if value is not None}
    check_variables(os.environ, Settings.model_fields)
    try:
        from_file = _read_file(config) if config else {}
        return Settings(**{**from_file, **EnvSettingsSource(Settings)(), **given})
    except SettingsError as error:
        raise InvalidInputError("environment", f"{error}: it must be JSON") from error
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            names = Receiver.__slots__ if len(first["loc"]) > 1 else list(Settings.model_fields)
            cause = (
                f"is not a setting; there are {', '.join(names)}. "
                f"The nearest is {nearest(str(first['loc'][-1]), names)}"
            )
        raise InvalidInputError(".".join(map(str, first["loc"])), cause) from error


def _read_file(path: Path) -> dict[str, Any]:
    values = read_toml(path)
    for name in ("models", "record", "tls_cert", "tls_key", "tls_client_ca"):
        if isinstance(values.get(name), str):
            values[name] = path.parent / values[name]
    if isinstance(values.get("receiver"), dict):
        values["receiver"] = with_plain_keys(values["receiver"])
    return values
