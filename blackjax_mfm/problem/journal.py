"""The answers that a search has paid for. It follows from its key, so they are all of its state."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from blackjax_mfm.base import HostArray

_MOST_NUMBERS = 2**23  # 64 MB in float64; what a search evaluates beyond is not kept


class Page(NamedTuple):
    checksum: int  # of a batch's points, and of whether gradients were asked for
    num_raised: int
    answers: HostArray  # a row a point: its value, then any gradient


@dataclass(eq=False)
class Journal:
    """Gives back its `pages` for as long as the same batches come in the same order."""

    pages: list[Page] = field(default_factory=list)
    on_page: Callable[[], None] = lambda: None
    turn: int = 0
    size: int = 0  # of the pages before that

    def answer(
        self, host: Any, with_gradients: bool, batch: HostArray, evaluate: Callable[..., Any]
    ) -> list[HostArray]:
        checksum = zlib.crc32(batch.tobytes(), with_gradients)
        if self.turn < len(self.pages) and self.pages[self.turn].checksum == checksum:
            page = self.pages[self.turn]
            host.num_raised += page.num_raised
        else:
            before, answers = host.num_raised, np.column_stack(evaluate(batch))
            page = Page(checksum, host.num_raised - before, answers)
            if self.size < _MOST_NUMBERS:
                self.pages[self.turn :] = [page]
                self.on_page()
        self.turn, self.size = self.turn + 1, self.size + page.answers.size
        return [page.answers[:, 0], page.answers[:, 1:]][: 1 + with_gradients]

    def to_arrays(self) -> dict[str, HostArray]:
        index = [(*page[:2], *page.answers.shape) for page in self.pages]
        answers = np.concatenate([np.zeros(0), *(page.answers.ravel() for page in self.pages)])
        return {"journal.pages": np.array(index, int).reshape(-1, 4), "journal.answers": answers}

    @classmethod
    def from_arrays(cls, arrays: dict[str, HostArray]) -> "Journal":
        index = arrays["journal.pages"]
        parts = np.split(arrays["journal.answers"], index[:, 2:].prod(axis=1).cumsum())
        rows = zip(index.tolist(), parts, strict=False)
        return cls([Page(row[0], row[1], part.reshape(row[2:])) for row, part in rows])
