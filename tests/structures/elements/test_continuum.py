import shutil

import calculix
import meshio
import numpy as np
import pytest
import torch
from known import leaf
from scipy import ndimage
from torchrel.problems.wingbox import MODULUS, Wingbox

import torchrel as tr
from torchrel.structures import Domain, Mesh, PlaneStress, Shell, heaviside, simp
from torchrel.structures.solvers.factorization import Pattern

close = np.testing.assert_allclose
# MacNeal and Harder's patch: five distorted elements in a rectangle.
PATCH = [(0, 0), (24, 0), (24, 12), (0, 12), (4, 2), (18, 3), (16, 8), (8, 8)]
CELLS = [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7), (4, 5, 6, 7)]
FLAT = [(x, y, 0) for x, y in PATCH]


def grid(columns, rows, place):
    nodes = {
        (i, j): place(i / columns, j / rows) for i in range(columns + 1) for j in range(rows + 1)
    }
    return nodes, [
        ((i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1))
        for i in range(columns)
        for j in range(rows)
    ]


def held(nodes, *rules):
    return {node: " ".join(fixed for test, fixed in rules if test(*node)) for node in nodes}


def test_plane_stress_passes_the_patch_test():
    loads = {0: (-6 * 2 - 12, -6), 1: (6 * 2 - 12, 6), 2: (6 * 2 + 12, 6), 3: (-6 * 2 + 12, -6)}
    state = PlaneStress(PATCH, CELLS, {0: "xy", 1: "y"}).solve(modulus=7, loads=loads)
    close(state.stress, [[2, 0, 1]] * 5, atol=1e-11)
    close(state.von_mises, 7**0.5)


def test_the_shell_passes_the_membrane_and_bending_patch_tests():
    shell = Shell(FLAT, CELLS, {0: "x y z", 1: "y z", 3: "z"})
    pulled = {n: (sign * 6, 0, 0) for n, sign in ((0, -1), (1, 1), (2, 1), (3, -1))}
    bent = {n: (0, 0, 0, 0, sign * 6) for n, sign in ((0, -1), (1, 1), (2, 1), (3, -1))}
    state = shell.solve(modulus=7, thickness=0.01, loads=[pulled, bent])
    close(state.von_mises, [[100] * 5, [6e4] * 5], rtol=1e-6)
    close(
        state.displacement[1, 1, 4] - state.displacement[1, 0, 4],
        24 * 12 / (7 * 0.01**3),
        rtol=1e-6,
    )


def test_a_warped_shell_moves_rigidly_for_free():
    nodes = np.array([(0, 0, 0), (2, 0, 0.3), (2.2, 1, 0), (0, 1.4, 0.3)])
    shell, spin = Shell(nodes, [(0, 1, 2, 3)], {0: "all"}), np.array([0.3, -1, 2])
    matrix, motion = (
        sum(matrix.value for matrix in shell._matrices.values())[0].numpy(),
        np.c_[np.cross(spin, nodes) + 1, [spin] * 4].ravel(),
    )
    close(matrix @ motion, 0, atol=1e-12)
    assert (np.linalg.eigvalsh(matrix) < 1e-10).sum() == 6


def rate(errors):
    return np.log2(errors[-2] / errors[-1])


def test_plane_stress_converges_at_second_order():
    def error(n):  # pure bending, whose exact compliance is M²L/EI
        nodes, cells = grid(2 * n, n, lambda s, t: (4 * s, 2 * t - 1))
        y = np.linspace(-1, 1, n + 1)
        mass = (np.diag([2] + [4] * (n - 1) + [2]) + np.eye(n + 1, k=1) + np.eye(n + 1, k=-1)) / (
            3 * n
        )
        supports = held(
            nodes, (lambda i, j: i == 0, "x"), (lambda i, j: (i, j) == (0, n // 2), "y")
        )
        state = PlaneStress(nodes, cells, supports).solve(
            modulus=1, loads={(2 * n, j): (f, 0) for j, f in enumerate(mass @ y)}
        )
        return 8 / 3 - state.compliance.item()

    assert rate([error(n) for n in (8, 16)]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("thickness", [1e-2, 1e-4])
def test_a_plate_converges_at_second_order_however_thin(thickness):
    def error(n):  # a sine load on a simply supported square, with Mindlin's shear term
        nodes, cells = grid(n, n, lambda s, t: (s, t, 0))
        shell = Shell(
            nodes,
            cells,
            held(
                nodes,
                (lambda i, j: i in (0, n), "x y z rx"),
                (lambda i, j: j in (0, n), "x y z ry"),
            ),
        )
        pressure = torch.sin(np.pi * shell.nodes[shell.elements].mean(1)[:, :2]).prod(1)
        w = shell.solve(
            modulus=1, thickness=thickness, loads=shell.surface_loads(pressure=pressure)
        ).displacement[shell.node((n // 2, n // 2)), 2]
        exact = 12 * 0.91 / (4 * np.pi**4 * thickness**3) + 2.6 * 1.2 / (2 * np.pi**2 * thickness)
        return abs(w.item() / exact - 1)

    errors = [error(n) for n in (8, 16)]
    assert rate(errors) == pytest.approx(2, abs=0.1) and errors[1] < 0.015


def cylinder(n, radius, length, angle, *rules):
    nodes, cells = grid(
        n, n, lambda s, t: (length * s, radius * np.sin(angle * t), radius * np.cos(angle * t))
    )
    symmetric = (
        (lambda i, j: i == 0, "x ry rz"),
        (lambda i, j: j == 0, "y rx rz"),
        (lambda i, j: i == n, "y z rx"),
    )
    return nodes, cells, held(nodes, *symmetric, *rules)


def scordelis_lo(n):
    shell = Shell(*cylinder(n, 25, 25, np.radians(40)), poisson=0)
    state = shell.solve(
        modulus=4.32e8, thickness=0.25, loads=shell.surface_loads(traction=(0, 0, -90))
    )
    return -state.displacement[shell.node((0, n)), 2].item() / 0.3024


def pinched_cylinder(n):
    shell = Shell(*cylinder(n, 300, 300, np.pi / 2, (lambda i, j: j == n, "z rx ry")))
    return (
        -shell.solve(modulus=3e6, thickness=3, loads={(0, 0): (0, 0, -0.25)})
        .displacement[0, 2]
        .item()
        / 1.8248e-5
    )


def test_the_shell_obstacle_course():
    assert scordelis_lo(16) == pytest.approx(1, abs=0.03) and pinched_cylinder(32) == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.parametrize("solver", ["banded", "blocks", "lu", "cg"])
@pytest.mark.parametrize("kind", [PlaneStress, Shell])
def test_first_and_second_derivatives(kind, solver):
    nodes = np.array(PATCH, dtype=float) if kind is PlaneStress else np.c_[PATCH, np.arange(8) % 3]

    def results(nodes, modulus, thickness, load):
        structure = kind(nodes, CELLS, {0: "all", 3: "all"}, solver=solver)
        state = structure.solve(
            modulus=modulus, thickness=thickness, loads={2: (load,) * nodes.shape[1]}
        )
        return torch.cat([state.von_mises, state.displacement.flatten()])

    arguments = (
        leaf(nodes),
        leaf([900.0, 1000, 1100, 950, 1050]),
        leaf([2.0, 2.1, 2.2, 2.3, 2.4]),
        leaf(1.0),
    )
    assert torch.autograd.gradcheck(results, arguments, fast_mode=True, eps=1e-5)
    assert torch.autograd.gradgradcheck(results, arguments, fast_mode=True, eps=1e-5)


def test_all_solvers_agree_and_a_batch_is_its_samples():
    modulus = (
        torch.rand(2, 30, 9, generator=torch.Generator().manual_seed(0), dtype=torch.float64) + 0.1
    )
    found = [
        Domain(30, 9, supports={(0, 0): "xy", (30, 0): "y"}, solver=s)
        .solve(modulus=m, loads={(9, 9): (0, -1)})
        .compliance
        for s, m in (
            ("banded", modulus),
            ("blocks", modulus[1]),
            ("lu", modulus[1]),
            ("cg", modulus[1]),
        )
    ]
    close(found[1:], found[0][1], rtol=1e-9)


def test_the_filter_is_a_normalized_cone_within_the_mask():
    domain = Domain(
        12,
        7,
        size=0.5,
        supports={(0, 0): "xy", (0, 1): "xy"},
        mask=lambda x, y: x + y < 7,
        solid=lambda x, y: x < 0.5,
        void=lambda x, y: x > 5.5,
    )
    x, mask = (
        torch.rand(12, 7, generator=torch.Generator().manual_seed(0), dtype=torch.float64),
        domain._mask,
    )
    cone = (1 - np.hypot(*np.mgrid[-3:4, -3:4]) / 2.5).clip(0)
    blurred = [
        ndimage.convolve(field, cone, mode="constant")[mask]
        for field in (x.numpy() * mask, mask * 1.0)
    ]
    close(domain.filter(x, 1.25).numpy()[mask], blurred[0] / blurred[1], rtol=1e-12)
    density = domain.density(x, 1.25, sharpness=8)
    assert (
        (density[0] == 1).all()
        and (density[-1] == 0).all()
        and domain.volume(density) == pytest.approx(density.numpy()[mask].mean())
    )
    close(heaviside(torch.tensor([0, 0.5, 1.0]), 8), [0, 0.5, 1], atol=1e-6)
    assert torch.autograd.gradcheck(
        lambda x: (
            domain.solve(
                modulus=simp(domain.density(x, 1.25, 2), floor=1e-3), loads={(9, 0): (0, 1)}
            ).compliance
        ),
        x.requires_grad_(),
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: PlaneStress(PATCH, CELLS, {}), "lack of supports"),
        (lambda: PlaneStress(PATCH, CELLS, {0: "xy"}), "node [12] is free in y"),
        (lambda: Shell(FLAT, CELLS, {0: "xyz", 1: "xyz"}), "lack of supports"),
        (
            lambda: PlaneStress(PATCH, [*CELLS[:4], (7, 6, 5, 4)], {0: "xy", 1: "y"}),
            r"element 4, with the nodes \[7, 6, 5, 4\], is inverted",
        ),
        (lambda: Shell(FLAT, [*CELLS[:4], (4, 6, 5, 7)], {0: "all"}), "element 4.*inverted"),
        (
            lambda: Shell(FLAT, CELLS, {0: "all"}).solve(
                modulus=1, thickness=1, loads={8: (0, 0, 1)}
            ),
            "node 8, which does not exist",
        ),
        (lambda: Shell(PATCH, CELLS, {}), "three coordinates"),
        (lambda: PlaneStress(FLAT, CELLS, dict.fromkeys(range(3), "all")), "two coordinates"),
        (lambda: Domain(2, 2, supports={(3, 0): "x"}), r"support refers to node \(3, 0\)"),
        (lambda: Domain(2, 2, supports={}, mask=[1, 0]), "true or false"),
        (lambda: Domain(2, 2, supports={}, solid=True, void=True), "overlap"),
        (
            lambda: Domain(2, 3, supports={(0, 0): "xy", (2, 0): "y"}).density(torch.ones(3, 2), 1),
            "the domain has",
        ),
        (lambda: Mesh(np.zeros((4, 2)), np.zeros((1, 4)), {"a": [1, 2]}), "one value for each"),
        (
            lambda: Pattern(np.array([[0, 1]]), 2).cg(torch.ones(1, 2, 2))(
                torch.tensor([[1.0, 0]])
            ),
            "did not converge",
        ),
    ],
)
def test_a_wrong_mesh_is_named(call, words):
    with pytest.raises(tr.TorchrelError, match=words):
        call()


def test_vtk_files_read_back(tmp_path):
    plate = PlaneStress(PATCH, CELLS, {0: "xy", 1: "y"})
    state = plate.solve(modulus=1, loads={2: (1, 0)})
    plate.mesh(state.displacement, **{'a "<name>"': state.von_mises}).write_vtk(
        tmp_path / "plate.vtu"
    )
    read = meshio.read(tmp_path / "plate.vtu")
    close(read.cells_dict["quad"], CELLS)
    close(read.point_data["displacement"][:, :2], state.displacement)
    close(read.cell_data['a "<name>"'][0], state.von_mises)


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX (Debian's calculix-ccx)")
def test_the_wingbox_agrees_with_calculix_and_beam_theory(tmp_path):
    box = Wingbox(40, 6, 2)
    thickness = box.tapered(leaf(0.4), leaf(0.3)).detach()
    ours = (
        box.shell.solve(modulus=MODULUS, thickness=thickness, loads=box.loads)
        .displacement[box.tip, 2]
        .mean()
        .item()
    )
    assert ours == pytest.approx(calculix.tip_displacement(box, thickness, tmp_path), rel=0.03)
    assert calculix.beam_theory(0.78226, 0.44164) == pytest.approx(28.0, abs=0.05)
    assert ours == pytest.approx(calculix.beam_theory(0.4, 0.3), rel=0.06)
