"""The detectors by name: the built-in ones, and a user's callable."""

import importlib
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from linkadapt.arrays import Complex, Ints, Real
from linkadapt.errors import InvalidInputError, quoted
from linkadapt.model.features.kinds import FeatureKind
from linkadapt.offline.link import kbest_search, ml
from linkadapt.offline.link.bmdr import Detect
from linkadapt.offline.link.ep import detect_ep
from linkadapt.offline.link.kbest import detect_kbest, detect_kbest_plain
from linkadapt.offline.link.lmmse import detect_lmmse
from linkadapt.offline.link.zf import detect_zf

MAX_OWN_LAYERS = 8
_KBEST = re.compile(r"kbest([1-9]\d{0,5})(-plain)?")
# Beyond this an LLR says nothing more, and infinite ones would poison a mean.
MAX_LLR = 80.0
_MAX_RAW_LLR = 1e30  # in whatever unit: it is finite in float32
# By modulation order: what turns a user's LLRs into nats. An order that is left out has 1.
LlrScales = Mapping[int, float]


@dataclass(frozen=True)
class Detector:
    detect: Detect
    features: FeatureKind
    max_layers: int
    built_in: bool = True


def is_built_in(name: str) -> bool:
    return name in ("lmmse", "zf", "ep", "ml") or _KBEST.fullmatch(name) is not None


def find_detector(source: str, llr_scales: LlrScales | None = None) -> Detector:
    """`source` is a built-in name, or `module:name` for a user's callable with these scales."""
    if source == "lmmse":
        return Detector(detect_lmmse, "linear", 16)
    if source == "zf":
        return Detector(detect_zf, "zero-forcing", 16)
    if source == "ep":
        return Detector(detect_ep, "tree", 8)
    if source == "ml":
        return Detector(ml.detect_ml, "tree", ml.MAX_LAYERS)
    if match := _KBEST.fullmatch(source):
        paths = int(match[1])
        if not 2 <= paths <= kbest_search.MAX_PATHS:
            raise InvalidInputError("detector", f"K must be from 2 to {kbest_search.MAX_PATHS}")
        detect = partial(detect_kbest_plain if match[2] else detect_kbest, paths=paths)
        return Detector(detect, "tree-by-norm" if match[2] else "tree", kbest_search.MAX_LAYERS)
    if ":" not in source:
        raise InvalidInputError(
            "detector",
            f"{quoted(source)} is not lmmse, zf, ep, ml, kbestK, kbestK-plain or module:name",
        )
    unscaled = unscaled_detector(source)

    def scaled(y: Complex, h: Complex, orders: Ints) -> Real:
        return in_nats(unscaled(y, h, orders), orders, llr_scales or {})

    return Detector(scaled, "tree", MAX_OWN_LAYERS, built_in=False)


def unscaled_detector(source: str) -> Detect:
    """A user's callable, with LLRs in its own unit."""
    return partial(_call, _import(source), source)


def in_nats(llrs: Real, orders: Ints, scales: LlrScales) -> Real:
    """Scales and clips `llrs` [samples, bits of all layers, draws]."""
    by_bit = np.repeat([scales.get(order, 1.0) for order in orders.tolist()], orders)
    return np.asarray((llrs * by_bit[:, None]).clip(-MAX_LLR, MAX_LLR), np.float32)


def _import(source: str) -> Callable[..., Any]:
    module, _, name = source.partition(":")
    if "" not in sys.path:  # as `python -m` does, so that a file in the working folder is found
        sys.path.append("")
    try:
        function: Callable[..., Any] = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InvalidInputError("detector", f"cannot import {source}: {error}") from error
    if not callable(function):
        raise InvalidInputError("detector", f"{source} is not callable")
    return function


def _call(function: Callable[..., Any], source: str, y: Complex, h: Complex, orders: Ints) -> Real:
    """Users get the usual layout: one row for each received vector."""
    samples, antennas, draws = y.shape
    rows = np.ascontiguousarray(y.swapaxes(1, 2), np.complex64).reshape(-1, antennas)
    channels = np.repeat(h.astype(np.complex64), draws, axis=0)
    llrs = np.asarray(function(rows, channels, tuple(orders.tolist())))
    expected = (len(rows), int(orders.sum()))
    if llrs.shape != expected:
        raise InvalidInputError(
            source,
            f"returned shape {llrs.shape}, not {expected}: a row for each received vector, "
            "with the bits of one layer after another",
        )
    return checked_llrs(llrs, source).reshape(samples, draws, -1).swapaxes(1, 2)


def checked_llrs(llrs: Real, source: str) -> Real:
    if llrs.dtype.kind not in "fi":
        raise InvalidInputError(source, f"LLRs must be real numbers with a sign, not {llrs.dtype}")
    # Training has extreme channels, on which a sound detector may overflow. NaN says nothing.
    finite = np.nan_to_num(llrs.astype(np.float64).clip(-_MAX_RAW_LLR, _MAX_RAW_LLR))
    return np.asarray(finite, np.float32)
