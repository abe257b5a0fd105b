import errno
import json
import os

import pytest
from known import beam

import torchrel as tr


def interrupted_after(problem, calls):
    count = 0

    def cost(w, t):
        nonlocal count
        count += 1
        if count == calls:
            raise KeyboardInterrupt
        return w * t

    return problem.replace(cost=cost)


@pytest.mark.parametrize(
    ("method", "driver", "calls"),
    [
        ("auto", None, 10),
        ("sampling", None, 20),
        ("sora-corrected", None, 14),
        ("ria", None, 15),
        ("sora", None, 16),
        ("pma", "mma", 40),
        ("deterministic", "adam", 200),
    ],
)
def test_ctrl_c_leaves_a_result_and_resuming_gives_the_unbroken_one(
    tmp_path, method, driver, calls
):
    options = {"method": method, "driver": driver, "check": False}
    whole, path = tr.optimize(beam(on="system"), **options), tmp_path / "checkpoint.json"
    with pytest.raises(tr.Interrupted) as caught:
        tr.optimize(interrupted_after(beam(on="system"), calls), checkpoint=path, **options)
    assert not caught.value.partial.converged and caught.value.partial.design["w"] > 1
    resumed = tr.optimize(beam(on="system"), checkpoint=path, resume=True, **options)
    assert (
        resumed.cost == pytest.approx(whole.cost, rel=1e-9)
        and len(resumed.history) <= len(whole.history) + 1
    )
    assert (
        tr.optimize(beam(on="system"), checkpoint=path, resume=True, **options).cost == resumed.cost
    )


def test_a_checkpoint_that_does_not_fit_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "checkpoint.json"
    tr.optimize(beam(), "sora", checkpoint=path, check=False)
    text = path.read_text()
    for content, problem, options, words in (
        (text, beam(), {"resume": False}, "holds an earlier run"),
        (text, beam(), {"seed": 1}, "its seed differs"),
        (text, beam(pf=0.001), {}, "its target differs"),
        (text, beam(tip_limit=2), {}, "its model differs"),
        (text, beam().replace(constraints=lambda w: 2.5 - w), {}, "constraints differs"),
        (text, beam().replace(safety_factor=2), {}, "safety factor differs"),
        (text, beam().replace(cost=lambda w, t: 2.5 * t), {}, "its cost differs"),
        ("[" * 5000 + "]" * 5000, beam(), {}, "nested more than 64"),
        (text.replace("[]", "[" * 99 + "]" * 99, 1), beam(), {}, "nested more than 64"),
        (text[: len(text) // 2], beam(), {}, "cut short"),
        (text.replace('"assessments": ', '"assessments": 1'), beam(), {}, "damaged"),
    ):
        path.write_text(content)
        with pytest.raises(tr.StorageError, match=words):
            tr.optimize(problem, "sora", checkpoint=path, **{"resume": True} | options)
        assert path.read_text() == content


def test_a_full_disk_harms_nothing_stored(tmp_path, monkeypatch):
    path, writes, real = tmp_path / "checkpoint.json", [], os.fsync

    def filling(descriptor):
        writes.append(1)
        if len(writes) > 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(descriptor)

    with monkeypatch.context() as patch, pytest.raises(tr.StorageError, match="No space left"):
        patch.setattr(os, "fsync", filling)
        tr.optimize(beam(), checkpoint=path)
    assert list(tmp_path.iterdir()) == [path]
    assert (
        tr.optimize(beam(), checkpoint=path, resume=True, check=False).cost
        == tr.optimize(beam(), check=False).cost
    )


def test_a_checkpoint_that_knows_no_constraints_cannot_pass_a_design_that_breaks_them(tmp_path):
    tr.optimize(beam(), "sora", checkpoint=(path := tmp_path / "c.json"), check=False)
    stored = json.loads(path.read_text())
    del stored["study"]["set of constraints"]  # as in the first release's
    path.write_text(json.dumps(stored))
    narrower = beam().replace(constraints=lambda w: {"width": 2.5 - w})
    best = tr.optimize(narrower, "sora", checkpoint=path, resume=True, check=False)
    assert not best.success and "A CONSTRAINT IS BROKEN: width" in str(best)
