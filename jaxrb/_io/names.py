"""How summaries and reports name files."""

import itertools
from collections.abc import Iterable
from pathlib import Path


def short_names(logs: Iterable[str]) -> dict[str, str]:
    """Each log's path less the folders that all of them share."""
    paths = {log: Path(log).parts for log in logs}
    folders = zip(*(parts[:-1] for parts in paths.values()), strict=False)
    shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, folders)))
    return {log: "/".join(parts[shared:]) for log, parts in paths.items()}
