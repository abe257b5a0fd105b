import shutil

import calculix
import meshio
import numpy as np
import pytest
import torch
from known import leaf
from scipy import ndimage

import torchrel as tr
from torchrel.guidance import guiding
from torchrel.structures import Domain, Domain3D, PlaneStress, heaviside, simp, von_mises
from torchrel.structures.solvers import grid_system, multigrid

close = np.testing.assert_allclose


def random(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).random(shape))


def clamped(*shape, **options):
    wall = {(0, *node): "all" for node in np.ndindex(*(n + 1 for n in shape[1:]))}
    return (Domain if len(shape) == 2 else Domain3D)(*shape, supports=wall, **options)


def test_the_hexahedron_passes_the_patch_test():
    """Any uniform stress, put on as tractions, is found in every element."""
    shape = (3, 2, 2)
    domain = Domain3D(
        *shape, size=0.5, supports={(0, 0, 0): "xyz", (3, 0, 0): "yz", (0, 2, 0): "z"}
    )
    stress = torch.tensor([[3.0, 1, 0.5], [1, -2, 0.7], [0.5, 0.7, 1]], dtype=torch.float64)
    loads = torch.zeros(len(domain.nodes), 3, dtype=torch.float64)
    for element in domain.elements:
        sides = (domain.nodes[element] - domain.nodes[element].mean(0)).sign()
        loads[element] += sides @ stress * 0.5**2 / 4
    state = domain.solve(modulus=7.0, loads=loads)
    close(state.stress, np.tile([3, -2, 1, 1, 0.7, 0.5], (12, 1)), atol=1e-11)
    deviator = stress - stress.trace() / 3 * torch.eye(3)
    close(state.von_mises, (1.5 * deviator.square().sum()).sqrt())
    close(state.displacement[domain.node((3, 0, 0)), 0], 1.5 * (3 - 0.3 * (-2 + 1)) / 7)


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_a_block_agrees_with_calculix(tmp_path):
    domain = clamped(8, 4, 4, solver="multigrid")
    loads = {(8, 0, 0): (0.3, 0.5, -1)}
    moves, frequencies = calculix.block(domain, loads, tmp_path)
    close(domain.solve(modulus=1, loads=loads).displacement, moves, atol=2e-5)
    close(domain.frequencies(modulus=1, mass_density=1, count=4), frequencies, rtol=1e-5)


def test_the_square_is_the_general_quadrilateral():
    domain = clamped(5, 3, size=2.0)
    general = PlaneStress(domain.nodes, domain.elements, dict.fromkeys(range(4), "xy"))
    modulus = random(5, 3) + 0.1
    ours = domain.solve(modulus=modulus, thickness=0.3, loads={(5, 3): (1, -1)})
    theirs = general.solve(modulus=modulus.flatten(), thickness=0.3, loads={23: (1, -1)})
    close(ours.stress, theirs.stress, atol=1e-11)
    close(domain.on_grid(ours.von_mises)[4, 2], theirs.von_mises[-1])


@pytest.mark.parametrize("shape", [(37, 13), (1, 1), (11, 7, 5), (2, 1, 3)])
@pytest.mark.parametrize("unit", [1e-20, 2e11])
def test_multigrid_agrees_with_a_factorization(shape, unit, monkeypatch):
    monkeypatch.setattr(multigrid, "_COARSEST_BAND", 600)
    options = {"mask": lambda x, y, *_: (x < 3) | (y < 4)}
    tip = (shape[0], *[0] * (len(shape) - 1))
    results = []
    for solver in ("banded", "multigrid"):
        domain = clamped(*shape, solver=solver, **options)
        for x in (random(*shape), random(*shape) * 0.9):
            x.requires_grad_()
            state = domain.solve(
                modulus=unit * simp(domain.density(x, 1.5, 4)),
                loads=[{tip: [1] * len(shape)}, {tip: [0] * (len(shape) - 1) + [1]}, {}],
                springs={tip: [0.01 * unit] * len(shape)},
            )
            moves = unit * state.displacement[:, domain.node(tip)]
        results.append([moves.detach(), torch.autograd.grad(moves.square().sum(), x)[0]])
    for direct, iterated in zip(*results, strict=True):
        close(iterated, direct, atol=1e-5 * direct.abs().max())


def test_multigrid_starts_from_the_last_solution_and_can_give_up(monkeypatch):
    cycles = []
    cycle = multigrid.VCycle.__call__
    monkeypatch.setattr(multigrid.VCycle, "__call__", lambda *a: cycles.append(1) or cycle(*a))
    domain = clamped(24, 12, 12)
    counts = []
    for change in (0.0, 1e-4):
        x = (0.3 + random(24, 12, 12) + change * random(24, 12, 12, seed=1)).requires_grad_()
        domain.solve(modulus=x, loads={(24, 0, 0): (0, 0, 1)}).compliance.backward()
        counts.append(len(cycles) - sum(counts))
    assert counts[0] < 25 and counts[1] < 0.6 * counts[0]
    monkeypatch.setattr(grid_system, "_MOST_ITERATIONS", 2)
    with pytest.raises(tr.TorchrelError, match="multigrid did not converge"):
        domain.solve(modulus=x.detach() ** 9, loads={(24, 0, 0): (0, 1, 0)})


def test_a_batch_near_its_mean_agrees_with_its_samples():
    domain = clamped(12, 5)
    modulus = (0.5 + random(40, 12, 5)) * simp(random(12, 5, seed=1))
    modulus[3, 4] *= 100
    modulus[5, 2, 2] = -1
    modulus.requires_grad_()
    spring = (0.01 + 0.01 * random(40)).requires_grad_()

    def tip(modulus, spring):
        state = domain.solve(
            modulus=modulus, loads={(12, 0): (0, 1)}, springs={(9, 0): (0, spring)}
        )
        return state.displacement[..., -1, 1]

    sound = [n for n in range(40) if n != 5]
    together = tip(modulus, spring)
    alone = torch.stack([tip(modulus[n], spring[n]) for n in sound])
    assert together[5].isnan()
    close(together[sound].detach(), alone.detach(), rtol=1e-6)
    for ours, theirs in zip(
        *(torch.autograd.grad(u.sum(), (modulus, spring)) for u in (together[sound], alone)),
        strict=True,
    ):
        close(ours[sound], theirs[sound], atol=1e-5 * theirs.abs().max())


def test_a_spring_in_parallel_and_self_weight():
    bar = clamped(10, 1, poisson=0, size=2.0)
    end = [(10, 0), (10, 1)]
    state = bar.solve(
        modulus=5, loads=dict.fromkeys(end, (1, 0)), springs=dict.fromkeys(end, (3, 0))
    )
    close(state.displacement[-1, 0], 2 / (5 * 2 / 20 + 6))
    hanging = bar.solve(modulus=5, loads=bar.weight(torch.full((10, 1), 0.5).double(), (3, 0)))
    close(hanging.displacement[-1, 0], 0.5 * 3 * 20**2 / (2 * 5))
    assert not bar.weight(torch.zeros(10, 1).double(), (3, 0)).any()


def test_the_filter_the_symmetry_and_the_threshold_in_3d():
    domain = clamped(6, 5, 4, symmetry="yz")
    x = random(6, 5, 4)
    cone = (1 - np.linalg.norm(np.indices((5, 5, 5)) - 2, axis=0) / 2.2).clip(0)
    sums = [ndimage.convolve(v, cone, mode="constant") for v in (x.numpy(), np.ones(x.shape))]
    close(domain.filter(x, 2.2), sums[0] / sums[1])
    density = domain.density(x, 1.5, 8, torch.tensor([0.4, 0.6], dtype=torch.float64))
    close(density, density.flip(-1, -2))
    close(density[1], heaviside(domain.filter(domain.mirrored(x), 1.5), 8, 0.6))
    assert domain.density(x, 1.5, 0, random(3, 6, 5, 4)).shape == (3, 6, 5, 4)


def test_relaxed_stress_and_its_peak():
    domain = clamped(6, 4, mask=lambda x, y: (x < 3) | (y < 2))
    density = (0.1 + random(6, 4)).requires_grad_()
    state = domain.solve(modulus=3 * simp(density), loads={(6, 0): (0, -1)})
    relaxed = von_mises(domain.relaxed_stress(state, density, modulus=3))
    expected = domain.on_grid(state.von_mises) * density**0.5 / simp(density)
    close(relaxed.detach(), expected.detach(), atol=1e-6)
    field = relaxed.detach().requires_grad_()
    guided = domain.peak(2 * guiding(field), 8) / 2
    assert guided == domain.peak(field) == field.max()
    norm = field.norm(8)
    close(*(torch.autograd.grad(v, field)[0] for v in (guided, norm * (guided / norm).detach())))


@pytest.mark.parametrize("shape", [(4, 3), (3, 2, 2)])
def test_first_and_second_derivatives(shape):
    domain = clamped(*shape)
    ones = [1.0] * len(shape)

    def peak(x, threshold, spring):
        density = domain.density(x, 1.5, 3, threshold)
        loads = domain.weight(density, ones)
        state = domain.solve(
            modulus=simp(density), loads=loads, springs={shape: [spring] * len(shape)}
        )
        return domain.peak(von_mises(domain.relaxed_stress(state, density)))

    inputs = (random(*shape).requires_grad_(), leaf(0.45), leaf(0.1))
    assert torch.autograd.gradcheck(peak, inputs) and torch.autograd.gradgradcheck(peak, inputs)


def test_a_solid_as_vtk_and_stl(tmp_path):
    domain = clamped(16, 16, 16, size=0.5)
    ball = torch.sigmoid(4 * (3 - (domain.centres - 4).norm(dim=-1)))
    mesh = domain.mesh(density=ball)
    mesh.write_vtk(tmp_path / "ball.vtu")
    mesh.write_stl(tmp_path / "ball.stl")
    assert meshio.read(tmp_path / "ball.vtu").cells[0].type == "hexahedron"
    surface = meshio.read(tmp_path / "ball.stl")
    triangles = surface.cells[0].data
    edges = np.stack([triangles, np.roll(triangles, 1, 1)], -1).reshape(-1, 2)
    assert {tuple(e) for e in edges} == {tuple(e) for e in edges[:, ::-1]}  # closed, and oriented
    volume = np.linalg.det(surface.points[triangles]).sum() / 6
    assert volume == pytest.approx(4 / 3 * np.pi * 27, rel=0.03)


FLAT = clamped(3, 2)
SOLID = clamped(2, 2, 2)
PULL = {(3, 0): (1, 0)}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: clamped(3, 2, symmetry="z"), "among 'xy'"),
        (lambda: clamped(3, 2, symmetry="x", solid=lambda x, y: x < 1), "not symmetric in x"),
        (lambda: clamped(3, 2, mask=False), "no element"),
        (lambda: clamped(3, 2, solver="multi"), "multigrid"),
        (lambda: Domain3D(2, 2, 2, supports={(0, 0, 0): "xyz"}), "mechanism"),
        (lambda: SOLID.solve(modulus=1, thickness=2, loads={}), "no thickness"),
        (lambda: SOLID.solve(modulus=random(2, 2), loads={}), r"the domain has \(2, 2, 2\)"),
        (
            lambda: FLAT.solve(modulus=1, loads=PULL, springs={(3, 0): (-1, 0)}),
            "spring is negative",
        ),
        (lambda: FLAT.weight(random(3, 2), (0, 0, 1)), "2 components"),
        (lambda: FLAT.on_grid(random(5)), "6 elements"),
        (lambda: FLAT.frequencies(modulus=1, mass_density=1, masses=[1]), "dict of a mass"),
        (lambda: FLAT.frequencies(modulus=1, mass_density=-1), "mass_density"),
        (lambda: FLAT.frequencies(modulus=1, mass_density=1, count=99), "at most the 18"),
        (lambda: von_mises(random(4)), "3 or 6"),
        (lambda: FLAT.mesh().write_stl("unwritten.stl"), "Domain3D"),
        (lambda: SOLID.mesh(density=0 * random(2, 2, 2)).write_stl("unwritten.stl"), "no surface"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(tr.InputError, match=words):
        call()
