"""Greedy colouring of columns, done for many columns at once."""

import numpy as np
from scipy import sparse

_RECOLOURING_PASSES = 3


def complete_colouring(
    pattern: sparse.csr_array, start: np.ndarray, max_colours: int
) -> np.ndarray | None:
    """Give each column marked -1 in `start` the lowest colour that its rows still allow.

    Columns take turns in a shuffled order, and each row is a queue of its columns. Those at the
    head of all their queues share no row, so they go together; shuffling keeps the rounds few.
    """
    todo = np.flatnonzero(start < 0)
    if not todo.size:
        return start
    colours = start.copy()
    todo = np.random.default_rng(0).permutation(todo)
    by_column = pattern.tocsc()[:, todo]
    queues = by_column.tocsr()
    palette = _Palette(by_column)
    if todo.size < colours.size:
        touched = np.flatnonzero(np.diff(queues.indptr))
        nearby = pattern[touched].tocoo()
        coloured = start[nearby.col] >= 0
        palette.reserve(touched[nearby.row[coloured]], start[nearby.col[coloured]])

    heads, ends = queues.indptr[:-1].copy(), queues.indptr[1:]
    waiting = np.diff(by_column.indptr).astype(np.int64)
    np.subtract.at(waiting, queues.indices[heads[heads < ends]], 1)
    ready = np.flatnonzero(waiting == 0)
    while ready.size:
        chosen, rows = palette.assign(ready)
        if chosen.max() >= max_colours:
            return None
        colours[todo[ready]] = chosen
        heads[rows] += 1
        promoted = queues.indices[heads[rows[heads[rows] < ends[rows]]]]
        np.subtract.at(waiting, promoted, 1)
        ready = np.sort(promoted[waiting[promoted] == 0])
        ready = ready[np.diff(ready, prepend=-1) > 0]
    return colours


def recolour(pattern: sparse.csr_array, colours: np.ndarray, fewest: int) -> np.ndarray:
    """Colour greedily again, a colour class at a time from the last: this never needs more."""
    by_column = pattern.tocsc()
    for _ in range(_RECOLOURING_PASSES):
        order = np.argsort(colours.astype(np.min_scalar_type(colours.max())), kind="stable")
        classes = np.split(order, np.cumsum(np.bincount(colours))[:-1])
        palette, colours = _Palette(by_column), np.empty_like(colours)
        for members in reversed(classes):
            colours[members], _ = palette.assign(members)
        if colours.max() < fewest:
            break
    return colours


class _Palette:
    """The colours that each row already holds, as bits, 64 to a word."""

    def __init__(self, by_column: sparse.csc_array) -> None:
        self._by_column = by_column
        self._words: list[np.ndarray] = []

    def reserve(self, rows: np.ndarray, colours: np.ndarray) -> None:
        for number in range(int(colours.max(initial=-1)) // 64 + 1):
            own = colours // 64 == number
            bits = np.uint64(1) << (colours[own] % 64).astype(np.uint64)
            np.bitwise_or.at(self._word(number), rows[own], bits)

    def assign(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give columns that share no row their lowest free colours; return those and the rows."""
        starts = self._by_column.indptr[columns]
        counts = self._by_column.indptr[columns + 1] - starts
        offsets = np.cumsum(counts) - counts
        rows = self._by_column.indices[
            np.repeat(starts - offsets, counts) + np.arange(counts.sum())
        ]
        filled = counts > 0
        colours, undecided = np.zeros(columns.size, np.int32), filled.copy()
        number = 0
        while undecided.any():
            word = self._word(number)
            held = word[rows]
            taken = np.zeros(columns.size, np.uint64)
            taken[filled] = np.bitwise_or.reduceat(held, offsets[filled])
            lowest_free = np.where(undecided, ~taken & (taken + np.uint64(1)), np.uint64(0))
            found = lowest_free > 0
            if found.any():
                bit = np.bitwise_count(lowest_free[found] - np.uint64(1))
                colours[found] = bit.astype(np.int32) + 64 * number
                word[rows] = held | np.repeat(lowest_free, counts)
            undecided &= ~found
            number += 1
        return colours, rows

    def _word(self, number: int) -> np.ndarray:
        if number == len(self._words):
            self._words.append(np.zeros(self._by_column.shape[0], np.uint64))
        return self._words[number]
