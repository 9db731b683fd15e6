"""Feed a cluster with calls as earlier ones end, so that its scheduler holds only a few.

A call carries all that it needs, in a parcel. So it waits for no other, any worker can take it,
and the loss of a worker loses nothing but the calls that it was running.
"""

import io
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from sarcd_xr.tiling.retry import is_isolated
from sarcd_xr.tiling.run.cluster import Failure, active_client, on_cluster
from sarcd_xr.tiling.run.graphs import MOST_FAILURES, Tally, run_prefix
from sarcd_xr.tiling.run.work import Work, run_in_graphs

#: A task takes no further block after this many seconds, and is never given more than this many.
TASK_SECONDS, _MOST_BLOCKS = 5.0, 256
#: Bytes of a parcel, before and after compression. More is data, which a graph sends only once.
_LARGEST_PICKLE, _LARGEST_PARCEL = 2**26, 2**22


class Call(NamedTuple):
    """``func(*args)`` runs on a worker, and ``then`` gets its value or its `Failure` here."""

    func: Callable[..., Any]
    args: tuple[Any, ...]
    then: Callable[[Any], None]


class _Bounded(io.BytesIO):
    def write(self, content: Any) -> int:
        if self.tell() + memoryview(content).nbytes > _LARGEST_PICKLE:
            raise OverflowError
        return super().write(content)


def packed(thing: Any) -> bytes | None:
    """A parcel of it, unless it is too large or cannot be pickled."""
    try:
        cloudpickle.dump(thing, file := _Bounded())
    except Exception:  # an object's own pickling may raise anything
        return None
    parcel = zlib.compress(file.getbuffer(), 1)
    return parcel if len(parcel) <= _LARGEST_PARCEL else None


@lru_cache(maxsize=4)
def unpacked(parcel: bytes) -> Any:
    return cloudpickle.loads(zlib.decompress(parcel))


def parcel_of(work: Work) -> bytes | None:
    """The work in a parcel, unless it needs a graph: for its input, or for its annotations."""
    return None if work.below or work.annotations.keys() - {"span"} else packed(work)


def stream(calls: Callable[[int], Call | None], check: Callable[[], None]) -> None:
    """Run ``calls(room)`` until it gives none and none is running. ``room`` may run at once."""
    client: Any = active_client()
    name, thens, numbers = run_prefix("task"), dict[Any, Any](), iter(range(2**62))

    def feed(threads: int, running: int) -> list[Any]:
        # Calls that wait keep the workers busy, and tell an adaptive cluster to grow.
        room = 2 * max(threads, 1)
        taken = list(zip(range(running, room), iter(partial(calls, room), None), strict=False))
        keys = [(name, next(numbers)) for _ in taken]
        thens.update(zip(keys, (call.then for _, call in taken), strict=True))
        # Dask looks into a list or a tuple for futures, and not into a partial.
        bound = [partial(call.func, *call.args) for _, call in taken]
        return list(client.map(_run, bound, key=keys)) if keys else []

    on_cluster(client, feed, lambda key, value: thens.pop(key)(value), check)


def _run(call: Callable[[], Any]) -> Any:
    return call()


def run_blocks(work: Work, numbers: list[int]) -> tuple[int, dict[str, Exception]]:
    """Run blocks until the time is up. Gives how many were tried, and those that failed."""
    end, failures = time.monotonic() + TASK_SECONDS, dict[str, Exception]()
    for count, number in enumerate(numbers):
        if count and (time.monotonic() > end or len(failures) >= MOST_FAILURES):
            return count, failures
        position = divmod(number, work.numblocks[1])
        (task,), needed = work.make([position])
        try:
            task({key: node({}) for key, node in needed.items()})
        except Exception as error:
            if not is_isolated(error):
                raise
            failures[work.place(position)] = error
    return len(numbers), failures


def _run_parcel(parcel: bytes, numbers: list[int]) -> tuple[int, dict[str, Exception]]:
    return run_blocks(unpacked(parcel), numbers)


class Blocks:
    """Deals out the blocks of a `Work` as runs of neighbours. What a task leaves is dealt again."""

    def __init__(self, parcel: bytes, todo: np.ndarray, tally: Tally) -> None:
        self._parcel, self._tally = parcel, tally
        self._waiting, self._returned = _marked(todo), deque[list[int]]()
        #: The blocks that have not ended.
        self.left = int(todo.sum())

    def __call__(self, room: int) -> Call | None:
        # Runs shrink towards the end, so that the workers finish together.
        size = min(-(-self.left // room), _MOST_BLOCKS)
        if self._returned:
            numbers = self._returned.popleft()
            numbers, rest = numbers[:size], numbers[size:]
            self._returned.extendleft([rest] if rest else [])
        elif not (numbers := [n for _, n in zip(range(size), self._waiting, strict=False)]):
            return None
        return Call(_run_parcel, (self._parcel, numbers), partial(self._ended, numbers))

    def _ended(self, numbers: list[int], value: Any) -> None:
        if isinstance(value, Failure) and numbers[1:]:
            # Alone, each shows whether it was the one that killed its workers.
            self._returned.extend([number] for number in numbers)
            return
        if isinstance(value, Failure):
            work = unpacked(self._parcel)
            value = 1, {work.place(divmod(numbers[0], work.numblocks[1])): value.error}
        count, failures = value
        self.left -= count
        self._returned.extend([numbers[count:]] if numbers[count:] else [])
        self._tally.done(count - len(failures))
        for place, error in failures.items():
            self._tally.failed(place, error)


def _marked(todo: np.ndarray) -> Iterator[int]:
    for i, row in enumerate(todo):
        yield from (i * len(row) + np.flatnonzero(row)).tolist()


def run_work(
    work: Work, todo: np.ndarray, tally: Tally, local: bool, check: Callable[[], None]
) -> None:
    """Run the blocks that ``todo`` marks, for their side effects.

    ``local`` data stays off the cluster. Each worker of a cluster first runs ``check``.
    """
    if not local and active_client() and (parcel := parcel_of(work)):
        stream(Blocks(parcel, todo, tally), check)
    else:
        run_in_graphs(work, todo, tally, local, check)
    tally.report()
