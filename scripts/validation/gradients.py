"""Every estimator's gradients on generated problems, against quadrature.

`python scripts/validation/gradients.py 0 40` runs the seeds from 0 to 39 in one process, with
tests/ on PYTHONPATH.
"""

import sys
from collections import Counter

import generated_gradients as generated

CASES = [(seed,) for seed in range(320)]
OUTCOMES = ("right", "wrong", "refused", "fault", "not applicable", "not judged")
# The intervals are of 95%, and a smoothed step's bias takes a little of that.
LEAST_COVERAGE = 0.9


def trial(seed):
    records = generated.trial(seed)
    for record in records:
        if record.is_unacceptable:
            print(record, flush=True)
    return records


def coverage(records):
    covered = [record.covers for record in records if record.is_sampled]
    return sum(covered), len(covered)


def judge(results):
    records = [record for batch in results for record in batch]
    for method in sorted({record.method for record in records}):
        of_method = [record for record in records if record.method == method]
        counts = Counter(record.outcome for record in of_method)
        covered, sampled = coverage(of_method)
        print(
            f"{method}, on {len({record.seed for record in of_method})} cases:",
            ", ".join(f"{counts[outcome]} {outcome}" for outcome in OUTCOMES)
            + (f"; {covered / sampled:.1%} of {sampled} intervals cover" if sampled else ""),
        )
    covered, sampled = coverage(records)
    unacceptable = sum(record.is_unacceptable for record in records)
    print(
        f"in all, {len(results)} cases: {unacceptable} gradients are wrong, raise a raw error, or "
        f"are refused by auto on a continuous model; {covered / max(sampled, 1):.1%} of {sampled} "
        "intervals cover"
    )
    return not unacceptable and covered >= LEAST_COVERAGE * sampled > 0


if __name__ == "__main__":
    first, end = map(int, sys.argv[1:])
    sys.exit(not judge([trial(seed) for seed in range(first, end)]))
