"""A sweep's finished realizations, in a folder that any number of workers share.

`sweep.json` holds the format and the settings. Each worker appends a line of JSON for each realization to a file of
its own, `m<measurements>-<rank>.jsonl`. A line that a crash cut short is ignored, and its work done again.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...files.atomic import check_folder
from ..records import read_record, write_record
from .comparison import Scores

FORMAT = 1


class Store:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        check_folder(folder)
        self.folder = folder
        header = folder / "sweep.json"
        # Listed first: a worker that starts beside this one writes its header before any of these.
        has_results = any(folder.glob("m*.jsonl"))
        if header.exists() or has_results:
            _check_header(header, json.loads(json.dumps(settings)))
        else:
            write_record(header, FORMAT, settings=settings)

    def add(self, m: int, index: int, scores: Scores, rank: int) -> None:
        path = self.folder / f"m{m}-{rank}.jsonl"
        try:
            with path.open("ab") as file:
                # The newline comes first, to part this line from one that was cut short.
                file.write(b"\n" + json.dumps({"index": index, "scores": scores}).encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OSError(f"Cannot write {path}: {error.strerror}. Mend that and run again to resume.") from error

    def read(self, m: int, count: int) -> Iterator[tuple[int, Scores]]:
        """The index and scores of those among the first `count` realizations that are finished, in any order."""
        for path in sorted(self.folder.glob(f"m{m}-*.jsonl")):
            with path.open("rb") as file:
                for line in file:
                    try:
                        record = json.loads(line)
                        if 0 <= record["index"] < count:
                            yield record["index"], record["scores"]
                    except (ValueError, KeyError, TypeError):
                        continue

    def finished(self, m: int, count: int) -> bytearray:
        """A flag for each realization."""
        flags = bytearray(count)
        for index, _ in self.read(m, count):
            flags[index] = True
        return flags


def _check_header(path: Path, settings: dict[str, Any]) -> None:
    stored = read_record(path, FORMAT, f"Choose another output, or delete {path.parent}.")["settings"]
    for name in {**stored, **settings}:
        if stored.get(name) != settings.get(name):
            raise ValueError(
                f"{path.parent} holds another sweep: its {name} is {stored.get(name)}, not {settings.get(name)}. "
                "Choose another output, or delete that folder."
            )
