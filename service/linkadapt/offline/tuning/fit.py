"""The job: the forecaster's hypotheses by their errors, and then the numbers.

The numbers are searched by CMA-ES in their logarithms, in four stages that hardly bear on each
other: those of first grants, of the forecast, of what CRCs teach, and of a fixed filter's floor.
"""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from linkadapt.arrays import Real
from linkadapt.learning.context import MAX_PERIOD_SLOTS
from linkadapt.learning.link_model import LinkModel
from linkadapt.model.tuning import NUM_HYPOTHESES, FadingHypothesis, as_record, ranges
from linkadapt.offline.tuning.corpus import FAMILIES, Score, forecast_loss_db
from linkadapt.offline.tuning.first_grants import FirstGrants
from linkadapt.offline.tuning.floor import FloorErrors
from linkadapt.offline.tuning.replay import Replayable, replay
from linkadapt.offline.tuning.start import LADDER, STILL

Corpus = Mapping[str, Sequence[Replayable]]
Report = Callable[[str], None]
Merit = Callable[[dict[str, float]], float]  # of the numbers by their names

# Hypotheses are drawn evenly in their logarithms from these ranges.
_HYPOTHESIS_RANGES = {
    "doppler": (5e-4, 0.2),
    "fading_slots": (30.0, 1e5),
    "flat_share": (0.05, 1.0),
    "interference_share": (0.003, 0.95),
    "interference_slots": (8.0, 3000.0),
    "step_db": (1.0, 100.0),
    "noise_share": (5e-4, 0.95),
    "estimate_noise": (1e-4, 30.0),
}
_FIRST_DRAWS = 8  # times NUM_HYPOTHESES
_MUTATION_SHARE = 0.08  # of a range
_FIRST_STEP = 0.08  # of the search, as a share of a range
_POPULATION = 14
_AVERAGED_SHARE = 0.25  # of the last generations, whose means are averaged against the noise
_RATE_PER_DB = 0.06  # the share of its bits that a usual link gains


class Stage(NamedTuple):
    prefixes: tuple[str, ...]  # of its numbers' names
    weights: Mapping[str, float]  # of each family of traces
    # A number pays this much for the square of its move, as a share of its range. So one on which
    # the traces say nothing stays where it started. It pays more where the merit is noisy.
    per_move: float


_ESTIMATES = Stage(("estimate",), {}, per_move=0.2)
_FLOOR = Stage(("floor",), {}, per_move=0.02)
_FORECASTS = Stage(
    ("ageing", "forecast", "context.sinr", "context.spread"),
    {
        "groups": 3,
        "lone UEs": 2,
        "UEs on UMa": 2,
        "fast feedback": 0.5,
        "sounded UEs": 2,
        "mixed faults": 1,
    },
    per_move=0.02,
)
_CRCS = Stage(
    ("loop", "probe", "context.decoding", "context.level", "context.size", "context.least"),
    {
        "plain faults": 2,
        "mixed faults": 1.5,
        "bad slots": 1.5,
        "groups": 1,
        "UEs on UMa": 1,
        "fast feedback": 0.5,
        "sounded UEs": 1,
    },
    per_move=0.2,
)


class Fitted(NamedTuple):
    numbers: dict[str, float]
    hypotheses: Sequence[FadingHypothesis]

    @property
    def model(self) -> LinkModel:
        return LinkModel.of(as_record(self.numbers), self.hypotheses, MAX_PERIOD_SLOTS)


def fit_tuning(
    corpus: Corpus,
    first_grants: FirstGrants,
    floors: FloorErrors,
    generations: int,
    seed: int,
    report: Report,
) -> Fitted:
    rng = np.random.default_rng(seed)
    numbers = {name: fit.start for name, fit in ranges()}
    hypotheses = choose_hypotheses(corpus, numbers, generations, rng, report)
    model = Fitted(numbers, hypotheses).model

    def of_first_grants(tried: dict[str, float]) -> float:
        return first_grants.merit(tried, model)

    numbers = search_numbers(numbers, _ESTIMATES, lambda: of_first_grants, generations, rng, report)
    unchosen = {name: [cell.without_crcs() for cell in corpus[name]] for name in _FORECASTS.weights}
    new_merit = partial(_merit_on_half, unchosen, _FORECASTS.weights, _of_forecast, model, rng)
    numbers = search_numbers(numbers, _FORECASTS, new_merit, generations, rng, report)
    new_merit = partial(_merit_on_half, corpus, _CRCS.weights, _of_goodput, model, rng)
    numbers = search_numbers(numbers, _CRCS, new_merit, generations, rng, report)
    numbers = search_numbers(numbers, _FLOOR, lambda: floors.merit, generations, rng, report)
    return Fitted(numbers, hypotheses)


def _of_forecast(family: str, cell: Replayable, model: LinkModel) -> float:
    return -_RATE_PER_DB * forecast_loss_db(cell, replay(cell, model)[0])


def _of_goodput(family: str, cell: Replayable, model: LinkModel) -> float:
    return Score.of(cell, replay(cell, model)[0], FAMILIES[family].is_flat).merit


def _merit_on_half(
    corpus: Corpus,
    weights: Mapping[str, float],
    of_trace: Callable[[str, Replayable, LinkModel], float],
    model: LinkModel,
    rng: np.random.Generator,
) -> Merit:
    """The weighted merit of some families, on a random half of their traces."""
    half = {name: _half_of(corpus[name], rng) for name in weights}

    def merit(numbers: dict[str, float]) -> float:
        tried = model.with_tuning(as_record(numbers))
        means = [np.mean([of_trace(name, cell, tried) for cell in half[name]]) for name in half]
        return float(np.dot(list(weights.values()), means))

    return merit


def scores_of(corpus: Corpus, model: LinkModel) -> dict[str, Score]:
    """By family."""
    return {
        name: Score.mean(
            Score.of(cell, replay(cell, model)[0], FAMILIES[name].is_flat) for cell in cells
        )
        for name, cells in corpus.items()
    }


def choose_hypotheses(
    corpus: Corpus, numbers: dict[str, float], rounds: int, rng: np.random.Generator, report: Report
) -> list[FadingHypothesis]:
    """Those with which each UE has one that forecasts it well. Each round also tries a mutation of
    each that is chosen so far."""
    lows, highs = np.log(list(_HYPOTHESIS_RANGES.values())).T
    scoring = numbers | {"forecast.score_over": 1000.0}

    def as_hypotheses(points: Real) -> list[FadingHypothesis]:
        values = np.exp(lows + points[:, :-1] * (highs - lows)).round(6).tolist()
        return [
            FadingHypothesis(is_linear=is_linear, **dict(zip(_HYPOTHESIS_RANGES, row, strict=True)))
            for is_linear, row in zip((points[:, -1] > 0.5).tolist(), values, strict=True)
        ]

    def misfits_of(points: Real) -> Real:
        return _misfits(corpus, Fitted(scoring, as_hypotheses(points)).model)

    fixed = [STILL, *LADDER]
    of_fixed = _misfits(
        corpus, Fitted(scoring, (fixed * NUM_HYPOTHESES)[:NUM_HYPOTHESES]).model
    ).min(0)
    points = np.empty((0, len(lows) + 1))  # The last column tells the domain.
    misfits: list[Real] = []
    new = rng.random((min(_FIRST_DRAWS, rounds), NUM_HYPOTHESES, points.shape[1]))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for _ in range(max(rounds // 3, 1)):
            points = np.concatenate([points, *new])
            misfits += pool.map(misfits_of, new)
            table = np.minimum(np.concatenate(misfits), of_fixed)
            chosen = _best_cover(table, NUM_HYPOTHESES - len(fixed))
            report(f"hypotheses: mean misfit {table[chosen].min(0).mean():.4f}")
            parents = points[rng.choice(chosen, (2, NUM_HYPOTHESES))]
            new = (parents + rng.normal(0, _MUTATION_SHARE, parents.shape)).clip(0, 1)
    return [*fixed, *as_hypotheses(points[chosen])]


def _misfits(corpus: Corpus, model: LinkModel) -> Real:
    """The typical error of each UE's forecasts in dB, [hypotheses, UEs]."""
    columns = []
    for name, cells in corpus.items():
        for cell in cells if not FAMILIES[name].is_flat else cells[: len(cells) // 8]:
            histories = replay(cell, model)[1]
            for series in (histories["sinrs"], histories["estimates"][~histories["is_paired"]]):
                scored = series[series["num_scored"] > 0]
                errors_db = scored["scaled_error"] * np.exp(scored["log_std"])
                columns.append(errors_db[:, NUM_HYPOTHESES:])  # of the informed predictions
    return np.concatenate(columns).T


def _best_cover(misfits: Real, count: int) -> list[int]:
    """Greedily, the rows whose least entry in each column is least on the whole."""
    chosen: list[int] = []
    best = misfits.max(0)
    for _ in range(count):
        totals = np.minimum(misfits, best).sum(1)
        totals[chosen] = np.inf
        chosen.append(int(totals.argmin()))
        best = np.minimum(best, misfits[chosen[-1]])
    return chosen


def search_numbers(
    start: dict[str, float],
    stage: Stage,
    new_merit: Callable[[], Merit],
    generations: int,
    rng: np.random.Generator,
    report: Report,
) -> dict[str, float]:
    """Those of the stage. Each generation is judged by a `new_merit`."""
    with warnings.catch_warnings(action="ignore"):
        import cma

    fits = {name: fit for name, fit in ranges() if name.startswith(stage.prefixes)}
    _, lows, highs = np.array(list(fits.values())).T

    def numbers_at(point: Real) -> dict[str, float]:
        values = lows * (highs / lows) ** np.clip(point, 0, 1)
        rounded = np.clip([float(f"{value:.4g}") for value in values], lows, highs)
        return start | dict(zip(fits, rounded.tolist(), strict=True))

    first = np.log([start[name] for name in fits] / lows) / np.log(highs / lows)
    options = {"popsize": _POPULATION, "bounds": [0, 1], "CMA_diagonal": True, "verbose": -9}
    search = cma.CMAEvolutionStrategy(
        first, _FIRST_STEP, options | {"seed": int(rng.integers(1, 2**31))}
    )
    means = []
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for generation in range(generations):
            points = search.ask()
            merits = list(pool.map(new_merit(), map(numbers_at, points)))
            search.tell(points, list(stage.per_move * np.square(points - first).sum(1) - merits))
            means.append(search.result.xfavorite)
            report(f"{stage.prefixes[0]}: generation {generation + 1} of {generations}")
    averaged = np.mean(means[-max(round(_AVERAGED_SHARE * generations), 1) :], axis=0)
    return numbers_at(averaged)


def _half_of(cells: Sequence[Replayable], rng: np.random.Generator) -> list[Replayable]:
    return [cells[index] for index in rng.permutation(len(cells))[: (len(cells) + 1) // 2]]
