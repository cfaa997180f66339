"""Objects that scripts refer to by number."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, Generic, TypeAlias, TypeVar

from fastel.compat.astra.log import AstraError

T = TypeVar("T")
Ids: TypeAlias = int | Iterable[int]

# Far from ASTRA's own numbers, so that the two can be told apart when both are in use.
_numbers = itertools.count(2**20)


class Registry(Generic[T]):
    """The live objects of one kind."""

    def __init__(self, kind: str, public: bool = True) -> None:
        self.kind = kind
        self.objects: dict[int, T] = {}
        if public:
            REGISTRIES.append(self)

    def add(self, item: T) -> int:
        number = next(_numbers)
        self.objects[number] = item
        return number

    def __getitem__(self, number: int) -> T:
        try:
            return self.objects[number]
        except (KeyError, TypeError):
            raise AstraError(f"No {self.kind} object has the id {number!r}") from None

    def delete(self, ids: Ids) -> None:
        """Free one object or several."""
        for number in listed(ids):
            self.objects.pop(number, None)

    def clear(self) -> None:
        """Free all objects of this kind."""
        self.objects.clear()

    def info(self) -> None:
        """Print a table of the objects."""
        rows = [f"{number} \tv     {item}" for number, item in self.objects.items()]
        print("id  init  description", "-" * 41, *rows, "-" * 41, "", sep="\n")


REGISTRIES: list[Registry] = []
PLUGINS: dict[str, type[Any]] = {}
"""The classes of a script's own algorithms, by name."""


def listed(ids: Ids) -> list[int]:
    """One id or several, as a list."""
    return [ids] if isinstance(ids, int) or not isinstance(ids, Iterable) else list(ids)
