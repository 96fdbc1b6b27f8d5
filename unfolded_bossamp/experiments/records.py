"""What both kinds of experiment leave in a folder: their settings, as versioned JSON."""

import json
from pathlib import Path
from typing import Any

from ..files.atomic import whole_file
from ..files.models import check_version


def write_record(path: Path, version: int, **content: Any) -> None:
    with whole_file(path) as temporary:
        temporary.write_text(json.dumps({"format": version, **content}, indent=2), "utf-8")


def read_record(path: Path, newest: int, advice: str) -> dict[str, Any]:
    """A record with its "settings". `advice` says what to do if there is none."""
    try:
        record = json.loads(path.read_bytes())
        check_version(record["format"], newest, path)
        return record | {"settings": {**record["settings"]}}
    except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
        raise ValueError(f"{path} is missing or damaged. {advice}") from None
