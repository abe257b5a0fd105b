"""The default optimization on generated problems, against their exact optima.

`python scripts/validation/optima.py 0 20` runs the seeds from 0 to 19 in one process, with tests/
on PYTHONPATH.
"""

import sys
from collections import Counter

import generated_optima as generated

CASES = [(seed,) for seed in range(len(generated.KINDS))]
OUTCOMES = ("best", "costlier", "no success", "off its limits", "raw error")
LEAST_BEST = 0.97  # the search among choices is local


def trial(seed):
    record = generated.trial(seed)
    if record.is_bad:
        print(record, flush=True)
    return record


def judge(records):
    counts = Counter(record.outcome for record in records)
    print(
        f"{len(records)} cases in {sum(record.seconds for record in records):.0f} s:",
        ", ".join(f"{counts[outcome]} {outcome}" for outcome in OUTCOMES)
        + f"; a black box took at most {max(record.runs for record in records)} runs",
    )
    is_acceptable = not any(record.is_unacceptable for record in records)
    return is_acceptable and counts["best"] >= LEAST_BEST * len(records)


if __name__ == "__main__":
    first, end = map(int, sys.argv[1:])
    sys.exit(not judge([trial(seed) for seed in range(first, end)]))
