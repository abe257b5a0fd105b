import pytest
import torch
from known import U, agrees, leaf, standard
from scipy import integrate, stats

import torchrel as tr
from torchrel.structures import Domain

sf = stats.norm.sf
CURVED = integrate.quad(lambda c: stats.chi2.pdf(c, 499) * sf(4 - 0.002 * c), 300, 800)[0]
CASES = {
    "curved, in 500 inputs": (
        lambda u: 4 - u[:, 0] - 0.002 * u[:, 1:].square().sum(1),
        500,
        CURVED,
    ),
    "two-sided": (lambda u: 3 - u[:, 0].abs() + 0.01 * u[:, 1], 2, 2 * sf(3 / 1.0001**0.5)),
    "modes that overlap": (lambda u: 1.5 - u, 3, 1 - (1 - sf(1.5)) ** 3),
    "mostly failing": (lambda u: -1 - u[:, 0] - u[:, 1] * 0, 2, sf(-1)),
    "hidden": (lambda u: torch.minimum(3 - u[:, 0], 9 - 3 * u[:, 1:].sum(1) / 5), 26, 2 * sf(3)),
}


@pytest.mark.parametrize("name", CASES)
def test_against_closed_forms(name):
    function, dims, exact = CASES[name]
    found = tr.analyze(standard(function, dims), "line")
    assert found.converged and agrees(found, exact) and found.evaluations < 20_000


def test_a_region_with_no_slope_is_not_passed_over():
    found = tr.analyze(standard(lambda u: 3.5 - u[:, 0] - 9.0 * (u[:, 1] > 2.5), 2), "line")
    assert not found.converged and found.interval[1] > sf(2.5)


def test_the_gradient_of_a_system():
    limit = leaf(1.5)
    found = tr.analyze(standard(lambda u: limit - u, 3), "line", rel_error=0.01)
    exact = -3 * stats.norm.pdf(1.5) * (1 - sf(1.5)) ** 2
    assert abs(
        torch.autograd.grad(found.pf, limit, retain_graph=True)[0] - exact
    ) < 4 * found.gradient_stderr(limit)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (standard(lambda u: 1 - u, 2).replace(system=tr.Parallel()), "in series"),
        (tr.Problem(random={"u": U}, limit_state=lambda u: 1 + 0 * u), "no slope"),
    ],
)
def test_refusals(problem, words):
    with pytest.raises(tr.InputError, match=words):
        tr.analyze(problem, "line")


def test_auto_takes_it_for_a_mesh_of_random_stiffness():
    """A bar in series: with no Poisson effect its compliance is the sum of 1/E over its slices."""
    domain = Domain(40, 8, supports={(0, j): "xy" for j in range(9)}, poisson=0)
    loads = {(40, j): (1 / 16 if j in (0, 8) else 1 / 8, 0) for j in range(9)}
    field = tr.RandomField(torch.arange(40), tr.LogNormal(mean=1, cov=0.2), length=8)
    by_mesh = tr.Problem(
        random={"E": field},
        response=lambda E: (
            domain.solve(modulus=E[..., None].expand(-1, 40, 8), loads=loads).compliance
        ),
        capacity=7,
    )
    exact = tr.analyze(by_mesh.replace(response=lambda E: (1 / E).sum(1) / 8), rel_error=0.004)
    found = tr.analyze(by_mesh)
    assert found.method == "line" and agrees(found, exact.pf.item()) and found.evaluations < 3000
