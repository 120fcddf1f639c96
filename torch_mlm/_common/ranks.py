"""What processes say to each other, on torch.distributed. With one process every call is trivial."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class RankError(RuntimeError):
    """Another process has gone."""


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankError("Another process of this run has stopped or cannot be reached.") from error


class Ranks:
    """The default process group, or this process alone."""

    def __init__(self, distributed: bool) -> None:
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)

    def share(self, count: int) -> range:
        """This rank's part of `range(count)`."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def add(self, values: Tensor) -> Tensor:
        """The sum over the ranks, in place."""
        if self.size > 1:
            with _talking():
                dist.all_reduce(values)
        return values

    def gather(self, value: T) -> list[T]:
        values: list[Any] = [value] * self.size
        if self.size > 1:
            with _talking():
                dist.all_gather_object(values, value)
        return values

    def each(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result. Bad input or a failing file on one rank is raised on all."""
        outcome: Any
        try:
            outcome = work()
        except (ValueError, OSError) as error:
            outcome = error
        outcomes = self.gather(outcome)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        return outcomes

    def first(self, work: Callable[[], T]) -> T:
        """Work on rank 0 alone, and give every rank the result."""
        result: Any = self.each(work if self.rank == 0 else lambda: None)[0]  # type: ignore[arg-type]
        return result
