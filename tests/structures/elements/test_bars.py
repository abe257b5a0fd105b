import numpy as np
import pytest
import torch
from known import leaf, ten_bar_forces
from torchrel.problems.ten_bar import TRUSS

import torchrel as tr
from torchrel.structures import Frame, Truss, sections, superpose

close = np.testing.assert_allclose
RANDOM = np.random.default_rng(0)
TRIPOD = [(0, 0, 4), (3, 0, 0), (-1.5, 1.5 * 3**0.5, 0), (-1.5, -1.5 * 3**0.5, 0)]


def ten_bar(solver):
    return Truss(
        dict(zip(range(1, 7), TRUSS.nodes.tolist(), strict=True)),
        TRUSS.elements + 1,
        {5: "xy", 6: "all"},
        solver=solver,
    )


@pytest.mark.parametrize("solver", ["auto", "banded", "blocks", "lu", "cg"])
@pytest.mark.parametrize("shape", [(), (5,)])
@pytest.mark.parametrize("moved", [False, True])
def test_ten_bar_matches_the_closed_form(solver, shape, moved):
    A, (P1, P2) = (
        torch.tensor(RANDOM.uniform(0.1, 9, (*shape, 10))),
        torch.tensor(RANDOM.uniform(50, 90, (2, 5))),
    )
    state = ten_bar(solver).solve(
        area=A,
        modulus=1e4,
        loads={4: (0, -P1), 2: (0, -P2)},
        nodes=TRUSS.nodes.expand(*shape, 6, 2) if moved else None,
    )
    close(state.force, torch.stack(ten_bar_forces(A.unbind(-1), P1, P2), -1), rtol=1e-8)
    work = -P1 * state.displacement[:, 3, 1] - P2 * state.displacement[:, 1, 1]
    close(work, (state.force * state.stress * TRUSS.lengths / 1e4).sum(-1), rtol=1e-9)


def test_a_tripod_and_load_patterns():
    tripod = Truss(TRIPOD, [(0, 1), (0, 2), (0, 3)], dict.fromkeys((1, 2, 3), "xyz"))
    state = tripod.solve(area=2, modulus=10, loads=[{0: (0, 0, -12)}, {0: (1, 0, 0)}])
    close(state.force[0], [-5] * 3)
    close(state.displacement[0, 0], [0, 0, -25 / 16], atol=1e-12)
    H = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
    close(
        superpose(state.stress, 1.0, H),
        tripod.solve(area=2, modulus=10, loads={0: (H, 0, -12)}).stress,
    )


def lattice(bays):
    nodes = {(i, j): (i, j) for i in range(bays + 1) for j in (0, 1)}
    members = [
        pair
        for i in range(bays)
        for pair in (
            ((i, 0), (i + 1, 0)),
            ((i, 1), (i + 1, 1)),
            ((i, 0), (i + 1, 1)),
            ((i, 1), (i + 1, 0)),
            ((i + 1, 0), (i + 1, 1)),
        )
    ]
    return nodes, members, {(0, 0): "xy", (0, 1): "xy"}


def test_the_force_method_with_many_redundants_matches_the_sparse_solve():
    A, loads = torch.tensor(RANDOM.uniform(1, 2, (3, 60))), {(12, 0): (0, -1)}
    close(
        *(
            Truss(*lattice(12), solver=s).solve(area=A, modulus=1, loads=loads).displacement
            for s in ("auto", "lu")
        ),
        rtol=1e-8,
        atol=1e-9,
    )


@pytest.mark.parametrize("solver", ["auto", "banded"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_truss_gradients_in_areas_moduli_loads_and_coordinates(solver, shape):
    def results(area, modulus, load, nodes):
        both = (
            ten_bar(solver).solve(area=area, modulus=modulus, loads={2: (load, -1)}, nodes=n)
            for n in (None, 100 * nodes)
        )
        return torch.cat(
            [torch.cat([state.stress, state.displacement.flatten(-2)], -1) for state in both]
        )

    arguments = (
        leaf(RANDOM.uniform(1, 2, (*shape, 10))),
        leaf(RANDOM.uniform(900, 1100, 10)),
        leaf(0.5),
        leaf(TRUSS.nodes.numpy() / 100),
    )
    assert torch.autograd.gradcheck(results, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(results, arguments, fast_mode=True)


def test_a_bad_sample_gives_nan_and_spares_the_others():
    A = torch.ones(2, 10, dtype=torch.float64)
    A[1, 3] = -1
    stress = TRUSS.solve(area=A, modulus=1, loads={2: (0, -1)}).stress
    assert stress[0].isfinite().all() and stress[1].isnan().all()


SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1), (1, 2), (2, 3), (3, 0)], {0: "xy", 1: "xy"}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Truss(*SQUARE), "mechanism: node [23] is free in x"),
        *(
            (
                lambda s=s: Truss(*SQUARE, solver=s).solve(area=1, modulus=1, loads={}),
                "mechanism: node [23] is free in x",
            )
            for s in ("banded", "blocks", "lu")
        ),
        (
            lambda: Truss([(0, 0), (1, 0), (2, 0)], [(0, 1), (1, 2)], {0: "xy", 2: "xy"}),
            "node 1 is free in y",
        ),
        (lambda: Truss(*SQUARE[:2], {}), "lack of supports"),
        (lambda: Frame(*SQUARE[:2], {0: "xy"}), "lack of supports"),
        (lambda: Truss(*SQUARE[:2], {0: "xz"}), "no direction"),
        (lambda: Truss(SQUARE[0], [(0, 7)], {}), "member 0 refers to node 7"),
        (lambda: Truss(SQUARE[0], [(0, 1, 2)], {}), "each as 2 nodes"),
        (lambda: Truss([0, 1], [(0, 1)], {}), "two coordinates"),
        (lambda: Truss([(0, 0), (0, 0)], [(0, 1)], {0: "xy"}), "same place"),
        (
            lambda: TRUSS.solve(area=1, modulus=1, loads={9: (0, 1)}),
            "a load refers to node 9, which does not exist",
        ),
        (lambda: TRUSS.solve(area=1, modulus=1, loads={2: 1}), "needs its components"),
        (lambda: TRUSS.solve(area=1, modulus=1, loads=torch.ones(3)), "a dict by node"),
        (lambda: TRUSS.solve(area=[1, 2], modulus=1, loads={}), "10 members"),
        (lambda: TRUSS.solve(area=[1] * 9 + [0], modulus=1, loads={}), "area of member 9"),
        (lambda: TRUSS.solve(area=1, modulus=1, loads={}, nodes=[(0, 0)]), "nodes must have"),
        (lambda: TRUSS.solve(areas=1, modulus=1, loads={}), "did you mean 'area'"),
        (lambda: superpose(torch.ones(2, 3), 1.0), "one factor for each"),
        (lambda: Frame(*SQUARE).solve(section=1, modulus=1), "structures.sections"),
        (
            lambda: Frame(*SQUARE).solve(
                section=sections.circle(1), modulus=1, distributed={9: (0, 1)}
            ),
            "member from 0 to 3",
        ),
        (lambda: Frame(*SQUARE, up=(0, 0, 0)), "other than zero"),
        (lambda: sections.tube(1, 0.6), "pass its radius"),
    ],
)
def test_a_wrong_structure_is_named(call, words):
    with pytest.raises(tr.InputError, match=words):
        call()


def test_a_fixed_beam_under_a_uniform_load_is_exact():
    beam, section = (
        Frame([(0, 0), (2, 0), (4, 0)], [(0, 1), (1, 2)], {0: "all", 2: "x y rz"}),
        sections.rectangle(0.2, 0.3),
    )
    q = torch.tensor([3.0, 6.0], dtype=torch.float64)
    state = beam.solve(section=section, modulus=1e4, distributed={0: (0, -q), 1: (0, -q)})
    close(state.displacement[:, 1, 1], -q * 4**4 / (384 * 1e4 * section.iz))
    x = np.linspace(0, 2, 11)
    close(state.moment_z[0, 0], 3 * (-16 / 12 + 2 * x - x**2 / 2), atol=1e-12)
    close(state.stress[0], 4 / (0.2 * 0.3**2 / 6))


def test_a_skew_cantilever_in_space_has_the_textbook_flexibilities():
    x = np.array([1, 2, 2]) / 3
    z = np.cross(x, [0, 0, 1]) / np.linalg.norm(np.cross(x, [0, 0, 1]))
    y, s = np.cross(z, x), sections.i_beam(0.2, 0.4, 0.02, 0.01)
    frame, o = Frame([k * x for k in (0, 1, 3)], [(0, 1), (1, 2)], {0: "all"}), np.zeros(3)
    state = frame.solve(
        section=s,
        modulus=1.0,
        poisson=0.25,
        loads=[{2: np.r_[load].tolist()} for load in ((x, o), (y, o), (z, o), (o, x))],
    )
    tip = state.displacement[:, 2].numpy()
    close(
        [tip[0, :3] @ x, tip[1, :3] @ y, tip[2, :3] @ z, tip[3, 3:] @ x],
        [3 / s.area, 9 / s.iz, 9 / s.iy, 7.5 / s.j],
        rtol=1e-7,
    )
    close(state.torque[3], 1, rtol=1e-7)
    spread = frame.solve(
        section=s, modulus=1.0, distributed=dict.fromkeys((0, 1), (x + y + z).tolist())
    )
    close(
        spread.displacement[2, :3].numpy() @ np.c_[x, y, z],
        [4.5 / s.area, 81 / 8 / s.iz, 81 / 8 / s.iy],
        rtol=1e-7,
    )
    arm = np.linspace(3, 2, 11)
    close(
        [spread.axial_force[0], spread.moment_z[0], -spread.moment_y[0]],
        [arm, arm**2 / 2, arm**2 / 2],
        rtol=1e-6,
    )


def test_sections_have_their_handbook_values():
    close(sections.rectangle(1, 1).j, 0.1406, rtol=3e-3)
    close([sections.circle(2).iz, sections.tube(2, 0.5).area], [np.pi / 4, 0.75 * np.pi])
    close(
        [sections.box(2, 2, 0.01).j, sections.box(2, 2, 0.01).iz],
        [0.01 * 1.99**3, 2 / 3 * 0.01 * 1.99**3],
        rtol=1e-4,
    )


@pytest.mark.parametrize("dims", [2, 3])
def test_frame_gradients_and_batches(dims):
    nodes = RANDOM.uniform(0, 3, (4, dims))
    frame = Frame(nodes, [(0, 1), (1, 2), (2, 3)], {0: "all", 3: "all"})

    def results(height, load, moved=None):
        state = frame.solve(
            section=sections.box(0.3, height, 0.05),
            modulus=1e3,
            loads={1: (load,) * dims},
            distributed={1: (1.0,) * dims},
            nodes=moved,
        )
        return torch.cat([state.stress, state.displacement.flatten(-2)], -1)

    height = leaf(RANDOM.uniform(0.3, 0.5, (2, 3)))
    close(results(height, 1.0)[1].detach(), results(height[1], 1.0).detach(), rtol=1e-8, atol=1e-12)
    assert torch.autograd.gradcheck(results, (height, leaf(1.0), leaf(nodes)), fast_mode=True)
    assert torch.autograd.gradcheck(results, (height, leaf(1.0)), fast_mode=True)
