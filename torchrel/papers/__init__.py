"""`torchrel reproduce`: the papers' tables, recomputed. One file for each paper."""

import importlib
from collections.abc import Sequence
from pathlib import Path

from torchrel.checks import one_of
from torchrel.papers.ledger import Ledger, Reproduction
from torchrel.progress import Progress

PAPERS = {
    "kumar": "Kumar, Pippy, Acar, Kim and Haftka (2008)",
    "pippy": "Pippy (2008)",
    "nguyen": "Nguyen, Song and Paulino",
    "lee": "Lee, Choi and Gorsich (2011)",
    "ramu": "Ramu, Kim and Haftka (2006)",
}


def reproduce(
    papers: Sequence[str], seed: int, device: str | None, report: Progress, out: Path | None
) -> Reproduction:
    rows = []
    for name in [one_of(paper.lower(), "paper", PAPERS) for paper in papers] or PAPERS:
        ledger = Ledger(PAPERS[name], seed, device, report, out)
        importlib.import_module(f"{__name__}.{name}").recompute(ledger)
        rows += ledger.rows
    return Reproduction(
        passed=all(row.status != "DISAGREES" for row in rows), seed=seed, rows=tuple(rows)
    )
