import math

import numpy as np
import pytest
import torch
from known import leaf

import torchrel as tr
from torchrel.structures import Domain, Domain3D, Frame, Truss, sections, simp
from torchrel.structures.solvers import eigen

close = np.testing.assert_allclose
CANTILEVER = np.array([1.8751041, 4.6940911, 7.8547574]) ** 2 / (2 * math.pi)
SLENDER = sections.Section(area=1e4, iz=1, iy=4, j=1e5, height=1, width=1)


def post(supports, dims=2):
    return Frame([[0] * dims, [0.6, 0.8, 0][:dims]], [(0, 1)], supports)


def strip(columns, rows, **options):
    wall = {(0, j): "xy" for j in range(rows + 1)}
    return Domain(columns, rows, size=1 / columns, supports=wall, **options)


@pytest.mark.parametrize("dims", [2, 3])
def test_a_frame_converges_at_fourth_order(dims):
    frame = post({0: "all"}, dims)
    push = {1: [-0.6, -0.8, 0][:dims]}
    frequencies = np.sort([*CANTILEVER, *(2 * CANTILEVER if dims == 3 else [])])[:3]
    errors = []
    for divisions in (4, 8):
        given = {"section": SLENDER, "modulus": 1, "divisions": divisions}
        euler = frame.buckling_factors(loads=push, **given) / (math.pi**2 / 4)
        found = frame.frequencies(mass_density=1e-4, **given) / torch.tensor(frequencies)
        errors.append(torch.cat([euler, found]) - 1)
    assert (errors[0] < 0.01).all() and (errors[1].abs() < errors[0] / 10).all()


def test_a_column_under_its_own_weight_or_in_tension():
    given = {"section": SLENDER, "modulus": 1}
    greenhill = post({0: "all"}).buckling_factors(distributed={0: (-0.6, -0.8)}, **given)
    assert greenhill.item() == pytest.approx(7.8373, rel=1e-3)
    assert post({0: "all"}).buckling_factors(loads={1: (0.6, 0.8)}, **given).item() == math.inf
    assert strip(40, 8).buckling_factors(modulus=1, loads={}).item() == math.inf


def test_a_shaft_twists_at_its_own_frequency():
    section = sections.Section(area=1, iz=1, iy=1, j=1e-4, height=1, width=1)
    found = post({0: "all"}, 3).frequencies(
        section=section, modulus=2.6, mass_density=1, divisions=16
    )
    assert found[0].item() == pytest.approx((1e-4 / 2) ** 0.5 / 4, rel=1e-3)


def test_a_truss_against_closed_forms():
    """A post of length 2 with a mass on top, held by a horizontal bar of length 1."""
    truss = Truss([(0, 0), (0, 2), (1, 2)], [(0, 1), (1, 2)], {0: "xy", 2: "xy"})
    given = {"area": [10.0, 1.0], "modulus": torch.tensor([[3.0], [12.0], [-1.0]]).double()}
    found = truss.frequencies(mass_density=0.5, masses={1: 4.0}, count=2, **given)
    mass = 4 + 0.5 * (20 + 1) / 3
    close(found[:2], np.sqrt(np.outer([3, 12], [1, 5]) / mass) / (2 * math.pi))
    factors = truss.buckling_factors(loads={1: (0, -1)}, **given)
    close(factors[:, 0], [3 * 2, 12 * 2, math.nan])


def test_a_strip_converges_to_beam_theory():
    height = 1 / 50
    errors = []
    for rows in (2, 4, 8):
        domain = strip(50 * rows, rows, poisson=0)
        inertia = height**3 / 12
        frequencies = domain.frequencies(modulus=1, mass_density=1)
        euler = domain.buckling_factors(modulus=1, loads={(50 * rows, rows // 2): (-1, 0)})
        theory = [*(CANTILEVER * (inertia / height) ** 0.5), math.pi**2 * inertia / 4]
        errors.append(np.abs(torch.cat([frequencies, euler]).numpy() / theory - 1))
    assert (errors[2] < 0.01).all() and (errors[2] < errors[0] / 5).all()


@pytest.mark.parametrize("solver", ["banded", "multigrid"])
def test_void_has_no_modes_of_its_own(solver):
    density = torch.full((60, 12), 0.01, dtype=torch.float64)
    density[:, :4] = 1
    padded = strip(60, 12, solver=solver)
    for name, given in (
        ("frequencies", lambda d: {"mass_density": d}),
        ("buckling_factors", lambda d: {"loads": {(60, 2): (-1, 0)}, "count": 3}),
    ):
        found = getattr(padded, name)(modulus=simp(density), **given(density))
        close(found, getattr(strip(60, 4), name)(modulus=1, **given(1.0)), rtol=2e-3)


@pytest.mark.parametrize("dense", [0, 400])
@pytest.mark.parametrize("name", ["frequencies", "buckling_factors"])
def test_first_and_second_derivatives(name, dense, monkeypatch):
    monkeypatch.setattr(eigen, "_DENSE", dense)
    monkeypatch.setattr(eigen, "_TOLERANCE", 1e-9)
    frame = Frame([(0, 0), (0, 2), (3, 2)], [(0, 1), (1, 2)], {0: "all", 2: "xy"})
    domain = strip(6, 2)

    def values(height, nodes, density):
        more = {"mass_density": height} if name == "frequencies" else {"loads": {1: (1, -9)}}
        section = sections.rectangle(1, height)
        of_frame = getattr(frame, name)(section=section, modulus=1, nodes=nodes, count=2, **more)
        more = {"mass_density": density} if name == "frequencies" else {"loads": {(6, 1): (-1, 0)}}
        return of_frame.log(), getattr(domain, name)(modulus=simp(density), count=2, **more).log()

    density = leaf(np.random.default_rng(0).uniform(0.3, 1, (6, 2)))
    inputs = (leaf([0.3, 0.4]), frame.nodes.clone().requires_grad_(), density)
    assert torch.autograd.gradcheck(values, inputs, eps=1e-5, atol=1e-4, fast_mode=True)
    assert torch.autograd.gradgradcheck(values, inputs, eps=1e-4, atol=1e-3, fast_mode=True)


@pytest.mark.parametrize("dense", [0, 400])
def test_repeated_eigenvalues_share_the_gradient_of_their_mean(dense, monkeypatch):
    monkeypatch.setattr(eigen, "_DENSE", dense)
    square = Domain3D(6, 2, 2, supports={(0, j, k): "xyz" for j in range(3) for k in range(3)})
    modulus = leaf(np.ones((6, 2, 2)))
    step = 1e-5 * torch.tensor(np.random.default_rng(0).random((6, 2, 2)))
    lowest = square.frequencies(modulus=modulus, mass_density=1, count=1)
    above, below = (square.frequencies(modulus=modulus + h, mass_density=1) for h in (step, -step))
    slope = (torch.autograd.grad(lowest, modulus)[0] * step).sum()
    assert slope.item() == pytest.approx((above - below)[:2].mean().item() / 2, rel=1e-4)


def test_a_search_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(eigen, "_MOST_ITERATIONS", 2)
    with pytest.raises(tr.TorchrelError, match="eigenvalues did not converge"):
        strip(60, 4).frequencies(modulus=1, mass_density=1)
