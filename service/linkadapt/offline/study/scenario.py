"""A study's settings. The defaults are the paper's set-up."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from linkadapt.errors import InvalidInputError
from linkadapt.files.storage import read_toml
from linkadapt.model.stored import Stored
from linkadapt.nr.tbs import MAX_PRBS, Allocation

SLOT_SECONDS = 0.5e-3
QUICK = {"drops": 2, "slots": 6, "ues_per_cell": 3, "link_level_slots": 6}


class Scenario(Stored):
    format_version: Literal[1] = 1
    name: str = Field("Srinath and Hoydis, section VI", max_length=200)
    seed: int = Field(1, ge=0, lt=2**32)
    drops: int = Field(10, ge=1, le=1000)
    slots: int = Field(500, ge=1, le=1_000_000)
    link_level_slots: int = Field(64, ge=1, le=100_000)

    rings: int = Field(1, ge=1, le=2)
    ues_per_cell: int = Field(10, ge=1, le=20)
    site_distance_m: float = Field(200, ge=50, le=2000)
    bs_height_m: float = Field(25, ge=5, le=100)
    indoor_probability: float = Field(0, ge=0, le=1)
    carrier_ghz: float = Field(3.5, ge=0.5, le=100)
    speed_kmh: float = Field(5, ge=0, le=500)
    array_rows: int = Field(2, ge=1, le=8)
    array_columns: int = Field(8, ge=1, le=8)
    ue_antennas: Literal[1, 2, 4] = 1

    prbs: int = Field(24, ge=1, le=MAX_PRBS)
    dmrs_symbols: int = Field(4, ge=1, le=13)
    noise_figure_db: float = Field(5, ge=0, le=30)
    p0_dbm: float = Field(-98, ge=-150, le=-40)
    max_power_dbm: float = Field(23, ge=-40, le=40)
    alphas: tuple[Annotated[float, Field(ge=0, le=1)], ...] = Field(
        (1.0, 0.7), min_length=1, max_length=4
    )

    max_layers: int = Field(4, ge=1, le=8)
    max_correlation: float = Field(0.1, ge=0, le=1)
    codeword_bits: int = Field(2880, ge=360, le=8640, multiple_of=24)
    target_cer: float = Field(1e-3, ge=1e-5, le=0.5)

    @property
    def allocation(self) -> Allocation:
        return Allocation(self.prbs, dmrs_res_per_prb=12 * self.dmrs_symbols)

    @property
    def sites(self) -> int:
        return 1 + 3 * self.rings * (self.rings + 1)

    @property
    def ues(self) -> int:
        return 3 * self.sites * self.ues_per_cell

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (bits := 2 * self.allocation.data_res) % self.codeword_bits:
            raise ValueError(
                f"codeword_bits: must divide the {bits} bits of a QPSK layer in a slot"
            )
        links = self.ues * self.ue_antennas * self.array_rows * self.array_columns
        if links * self.prbs > (limit := 1_500_000):
            raise ValueError(
                f"prbs: times the UEs' and the array's antennas is {links * self.prbs}; "
                f"a worker's memory allows {limit}"
            )
        return self


def load_scenario(path: Path | None, overrides: Mapping[str, Any]) -> Scenario:
    values = {**(read_toml(path) if path else {}), **overrides}
    try:
        return Scenario.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key, cause = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            cause = f"is not a key; there are {', '.join(Scenario.model_fields)}"
        if not key:
            key, _, cause = cause.partition(": ")
        raise InvalidInputError(f"{path}: {key}" if path else key, cause) from error
