"""A genetic algorithm, alone and on two islands.

niapy has one, but it discards the parent it selects and crosses each individual with itself.
"""

import multiprocessing.synchronize
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.cases import BenchmarkGrid
from benchmarks.peers.encoding import Encoding
from benchmarks.peers.race import Race
from sda_daemon.grid.network import Floats

POPULATION = 60
ELITE = 2
TOURNAMENT = 3
ISLANDS = 2
GENERATIONS_APART = 10

_island: list[Encoding] = []  # in each worker process, its own


def genetic(race: Race, seed: int) -> None:
    rng, encoding = np.random.default_rng(seed), Encoding(race)
    population = encoding.population(POPULATION, rng)
    while True:
        population = _breed(encoding, _ranked(encoding, population), rng)


def parallel_genetic(race: Race, seed: int) -> None:
    """Each island has a process, and now and then takes in the best of its neighbour."""
    rng, encoding, spawn = np.random.default_rng(seed), Encoding(race), multiprocessing.get_context("spawn")
    populations = [encoding.population(POPULATION, rng) for _ in range(ISLANDS)]
    ready = spawn.Barrier(ISLANDS)
    with ProcessPoolExecutor(ISLANDS, spawn, _settle, (race.case.document, ready)) as pool:
        list(pool.map(abs, range(ISLANDS)))
        race.start()
        while True:
            populations = list(pool.map(_evolve, populations, rng.spawn(ISLANDS)))
            for n, population in enumerate(populations):
                encoding.cost(population[0])
                population[-ELITE:] = populations[n - 1][:ELITE]


def _settle(document: dict[str, object], ready: multiprocessing.synchronize.Barrier) -> None:
    _island.append(Encoding(Race(BenchmarkGrid.of(document))))
    _island[0].cost(_island[0].normal)
    ready.wait()


def _evolve(population: Floats, rng: np.random.Generator) -> Floats:
    for _ in range(GENERATIONS_APART):
        population = _breed(_island[0], _ranked(_island[0], population), rng)
    return _ranked(_island[0], population)


def _ranked(encoding: Encoding, population: Floats) -> Floats:
    """Best first. Copies of a state go to the end, which keeps the population varied."""
    costs = np.array([encoding.cost(genome) for genome in population])
    copy = np.ones(len(costs), bool)
    copy[np.unique(costs, return_index=True)[1]] = False
    return population[np.lexsort((costs, copy))]


def _breed(encoding: Encoding, ranked: Floats, rng: np.random.Generator) -> Floats:
    """Tournaments, uniform crossover, and mutation of about one gene: mostly a short slide, else a jump."""
    shape = ranked.shape
    mothers, fathers = ranked[rng.integers(len(ranked), size=(2, len(ranked), TOURNAMENT)).min(axis=2)]
    children = np.where(rng.random(shape) < 0.5, mothers, fathers)
    slid = children + rng.normal(0, 1.5, shape) / encoding.lengths
    mutants = np.where(rng.random(shape) < 0.7, slid, rng.random(shape))
    children = np.where(rng.random(shape) < 1.5 / encoding.genes, mutants, children).clip(0, 1)
    children[:ELITE] = ranked[:ELITE]
    return children
