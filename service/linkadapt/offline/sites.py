"""UE channels from Sionna's TR 38.901 models, for a named scenario and base station array."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linkadapt.arrays import Complex, Real

CARRIER_HZ = 3.5e9
PRB_HZ = 360e3


@dataclass(frozen=True)
class Site:
    scenario: str  # "umi", "uma", "rma", or "cdl-a" to "cdl-e"
    rows: int
    columns: int
    dual_polarised: bool
    los: bool | None = None  # None draws it by the scenario's probability

    @property
    def antennas(self) -> int:
        return self.rows * self.columns * (2 if self.dual_polarised else 1)


def draw_ues(
    site: Site,
    count: int,
    ports: int,
    num_prbs: int,
    rng: np.random.Generator,
    samples_per_prb: int = 1,
) -> Complex:
    """[UEs, samples, antennas, ports], each port with a mean power of 1 per antenna."""
    import torch
    from sionna.phy import channel, config

    torch.set_num_threads(1)
    config.seed = int(rng.integers(2**31))
    bs = panel(site.rows, site.columns, site.dual_polarised, "38.901")
    ue = panel(1, max(ports // 2, 1), ports > 1, "omni")
    if site.scenario.startswith("cdl"):
        delay_spread = float(rng.choice([30e-9, 100e-9, 300e-9]))
        letter = site.scenario[-1].upper()
        model = channel.tr38901.CDL(letter, delay_spread, CARRIER_HZ, ue, bs, "uplink")
        gains, delays = model(count, 1, 1.0)
    else:
        kind = {"umi": "UMi", "uma": "UMa", "rma": "RMa"}[site.scenario]
        model = getattr(channel.tr38901, kind)(
            carrier_frequency=CARRIER_HZ,
            ut_array=ue,
            bs_array=bs,
            direction="uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            **({} if site.scenario == "rma" else {"o2i_model": "low"}),
        )
        model.set_topology(
            *channel.gen_single_sector_topology(count, 1, site.scenario), los=site.los
        )
        gains, delays = model(1, 1.0)
    frequencies = (
        torch.arange(num_prbs * samples_per_prb) / samples_per_prb - num_prbs // 2
    ) * PRB_HZ
    h = channel.cir_to_ofdm_channel(frequencies, gains, delays).numpy()
    h = h[:, 0, :, 0, :, 0].transpose(0, 3, 1, 2)
    return np.asarray(h / np.sqrt(np.mean(abs(h) ** 2, axis=(1, 2), keepdims=True)), np.complex64)


def moving_ue(
    scenario: str,
    antennas: int,
    ports: int,
    speed_kmh: float,
    seconds: Real,
    hertz: Real,
    rng: np.random.Generator,
) -> Complex:
    """One UE with no line of sight on "umi" or "uma", at a mean power of 1, on a row of
    dual-polarised antennas: [evenly spaced `seconds`, `hertz`, antennas, ports]."""
    import torch
    from sionna.phy import channel, config

    torch.set_num_threads(1)
    config.seed = int(rng.integers(2**31))
    arrays = panel(1, 1, ports > 1, "omni"), panel(1, antennas // 2, True, "38.901")
    model = {"umi": channel.tr38901.UMi, "uma": channel.tr38901.UMa}[scenario](
        CARRIER_HZ, "low", *arrays, "uplink", enable_pathloss=False, enable_shadow_fading=False
    )
    speed = speed_kmh / 3.6
    places = channel.gen_single_sector_topology(
        1, 1, scenario, min_ut_velocity=speed, max_ut_velocity=speed
    )
    model.set_topology(*places, los=False)
    gains, delays = model(len(seconds), 1 / float(seconds[1] - seconds[0]))
    turns = np.exp(-2j * np.pi * hertz[:, None] * delays[0, 0, 0].numpy()).astype(np.complex64)
    h = np.stack([turns @ gains[0, 0, :, 0, port].numpy().T for port in range(ports)], axis=-1)
    return np.asarray(h / np.sqrt(np.mean(abs(h) ** 2)), np.complex64)


def panel(rows: int, columns: int, dual: bool, pattern: str, carrier_hz: float = CARRIER_HZ) -> Any:
    from sionna.phy.channel.tr38901 import PanelArray

    polarisation = ("dual", "cross") if dual else ("single", "V")
    return PanelArray(rows, columns, *polarisation, pattern, carrier_hz)
