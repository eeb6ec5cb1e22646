"""The shipped table of convergence, against density evolution on histories that it has not seen."""

import json

import numpy as np
import pytest

from linkadapt.model.curves.convergence import FILE, convergence_table, shortfall
from linkadapt.offline.tables.convergence import COMMAND, SEED, fit_tree, labelled_erasures


def errors(table, base_graph, erasures, expected):
    found = np.array([shortfall(table, base_graph, row) for row in erasures])
    return abs(found - expected)[abs(expected) < 0.02]


@pytest.mark.parametrize("base_graph", [1, 2])
def test_the_table_is_near_density_evolution_and_nearer_than_a_small_one(base_graph):
    erasures, shortfalls = labelled_erasures(base_graph, 1500, np.random.default_rng(SEED + 1))
    small = np.stack([fit_tree(erasures[500:], shortfalls[500:], depth=2)] * 2)
    ours, of_small = (
        errors(table, base_graph, erasures[:500], shortfalls[:500])
        for table in (convergence_table(), small)
    )
    assert len(ours) > 300
    assert np.median(ours) < np.median(of_small) < 0.01
    assert np.quantile(ours, 0.95) < 0.01


def test_the_table_records_how_it_was_made():
    with np.load(FILE) as stored:
        made = json.loads(str(stored["provenance"]))
    assert (made["command"], made["seed"]) == (COMMAND, SEED)
