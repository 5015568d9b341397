"""A text that is read line by line, or in long runs of lines, and is never in memory whole."""

from collections.abc import Iterable


class Lines:
    """An iterator of lines. `blocks` are the text's pieces, of which each but the last ends with a line."""

    def __init__(self, blocks: Iterable[str], before: int = 0) -> None:
        self.number = before
        """Of the last line that was taken."""
        self.ends_abruptly = False
        self._blocks = iter(blocks)
        self._text = ""
        self._at = 0

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        if self._at == len(self._text) and not self._extend():
            raise StopIteration
        start = self._at
        self._at = self._text.find("\n", start) + 1 or len(self._text)
        self.number += 1
        return self._text[start : self._at]

    def ahead(self, spare: int) -> str:
        """A run of the next lines, without taking them. It is empty only when no more than `spare` lines are left."""
        while True:
            stop = len(self._text)
            for _ in range(spare + 1):
                stop = self._text.rfind("\n", self._at, max(stop, 0))
            if stop >= 0:
                return self._text[self._at : stop + 1]
            if not self._extend():
                return ""

    def skip(self, characters: int, count: int) -> None:
        """Take the `count` lines that `ahead` gave."""
        self._text = self._text[self._at + characters :]
        self._at = 0
        self.number += count

    def _extend(self) -> bool:
        block = next(filter(None, self._blocks), "")
        if block:
            self._text = self._text[self._at :] + block
            self._at = 0
            self.ends_abruptly = not block.endswith("\n")
        return bool(block)
