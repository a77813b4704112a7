"""Independent runs on the host, one for each row.

With an executor, a few threads each lead one run, so that the workers have blocks of several runs.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrisk._core import on_host, with_callers_settings
from jaxrisk._engine._host._blocks import Blocks
from jaxrisk._engine._host._farm import Checksums, Farm, Recognised, working_on
from jaxrisk._engine._watch import Glance


def map_on_host(
    farm: Farm,
    function: Callable[[PyTree], PyTree],
    rows: PyTree,
    glance: Callable[[PyTree], Glance],
) -> PyTree:
    """`function` of each row, stacked. A checkpoint keeps the runs that have ended."""
    rows = jax.tree.map(on_host, rows)
    count = len(jax.tree.leaves(rows)[0])
    leaders = min(farm.window, count)
    window = max(2, -(-farm.window // leaders))

    @with_callers_settings
    def run(number: int, known: Checksums | None = None) -> PyTree:
        own = Farm(farm.executor, None, farm.file, window, known, ended=farm.ended)
        with working_on(own):
            result = function(jax.tree.map(lambda x: x[number], rows))
        return (result, own.checksums), None

    def add(done: list[PyTree], result: PyTree, number: int) -> list[PyTree]:
        # The list may be longer than the count that is saved with it, if Ctrl-C comes in between.
        done[number:] = [result]
        return done

    def recognise(done: list[PyTree]) -> None:
        for number, (_, checksums) in enumerate(done):
            with contextlib.suppress(Recognised):
                run(number, checksums if number == 0 else {0: checksums[0]})

    figures: list[dict[str, float]] = []

    def means(done: list[PyTree]) -> dict[str, float]:
        for result, _ in done[len(figures) :]:
            figures.append({name: np.ravel(x)[0] for name, x in glance(result).items()})
        return {name: sum(float(x[name]) for x in figures) / len(figures) for name in figures[0]}

    with contextlib.ExitStack() as stack:
        threads = None
        if farm.executor is not None:
            threads = stack.enter_context(ThreadPoolExecutor(leaders))
            stack.callback(farm.ended.set)
        done = dataclasses.replace(farm, executor=threads, window=leaders).fold(
            lambda number: functools.partial(run, number),
            Blocks.even(count, 1),
            add,
            [],
            context="scenarios",
            glance=means,
            unit="runs",
            recognise=recognise,
        )
    farm.ended.clear()
    return stacked([result for result, _ in done.state])


def stacked(trees: list[PyTree]) -> PyTree:
    """Each leaf stays in its library, and nothing is compiled."""

    def stack(*leaves: PyTree) -> PyTree:
        array = np.stack([np.asarray(x) for x in leaves])
        return jax.device_put(array) if isinstance(leaves[0], jax.Array) else array

    return jax.tree.map(stack, *trees)
