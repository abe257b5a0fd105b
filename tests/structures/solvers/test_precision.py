"""Every solver either agrees with a solution in higher precision, or says that it cannot."""

import itertools

import mpmath
import numpy as np
import pytest
import torch
from known import leaf

import torchrel as tr
from torchrel.structures import Domain, Frame, Truss, sections
from torchrel.structures.solvers import natural

close = np.testing.assert_allclose
SOLVERS = ["auto", "banded", "blocks", "lu", "cg"]


def exact_solution(parts, size, loads):
    """Of K = Σ k bᵀb over `parts` (k, {unknown: b}), by banded elimination with 50 digits.

    Returns the displacements and each k b·u, or None for a mechanism.
    """
    with mpmath.workdps(50):
        rows = [{} for _ in range(size)]
        for k, b in parts:
            for (i, left), (j, right) in itertools.product(b.items(), repeat=2):
                if j >= i:
                    rows[i][j] = rows[i].get(j, 0) + mpmath.mpf(k) * left * right
        diagonal, u = [row.get(i, 0) for i, row in enumerate(rows)], list(map(mpmath.mpf, loads))
        for i, row in enumerate(rows):
            if not row.get(i, 0) > 1e-28 * diagonal[i]:
                return None
            for j in row.keys() - {i}:
                ratio = row[j] / row[i]
                u[j] -= ratio * u[i]
                for column, entry in row.items():
                    if column >= j:
                        rows[j][column] = rows[j].get(column, 0) - ratio * entry
        for i in reversed(range(size)):
            u[i] = (u[i] - sum(e * u[j] for j, e in rows[i].items() if j > i)) / rows[i][i]
        forces = [k * sum(entry * u[i] for i, entry in b.items()) for k, b in parts]
        return np.array(u, float), np.array(forces, float)


def on_unknowns(entries, unknown):
    return {unknown[dof]: value for dof, value in entries if dof in unknown}


def moduli(random, count, contrast):
    """Mostly alike, with a run of members that is far stiffer or softer."""
    values, start = random.uniform(0.8, 1.25, count), random.integers(count)
    values[start : start + random.integers(1, 9)] *= contrast
    return values


def girder(random, bays, braces, open_share=0.3):
    """Skew bays with `braces` diagonals each. Some girders have one bay with none."""
    nodes = np.array([(i, j) for i in range(bays + 1) for j in (0, 1)], float)
    nodes += random.uniform(-0.2, 0.2, nodes.shape)
    open_bay = random.integers(bays) if random.random() < open_share else None
    members = []
    for a in range(0, 2 * bays, 2):
        members += [(a, a + 2), (a + 1, a + 3), (a + 2, a + 3)]
        members += [(a, a + 3), (a + 1, a + 2)][: 0 if a // 2 == open_bay else braces]
    return nodes, members


def matches_or_raises(solve, exact, contrast):
    try:
        found = solve()
    except (tr.InputError, tr.ConvergenceError):
        assert exact is None or not 1e-4 <= contrast <= 1e4
        return
    assert exact is not None
    for ours, reference in zip(found, exact, strict=True):
        close(ours, reference, rtol=0, atol=2e-6 * np.abs(reference).max())


CONTRASTS = [1, 1e3, 1e7, 1e-8, 1e10, 1e12, 1e-13, 1e16]


@pytest.mark.parametrize("seed", range(40))
def test_random_trusses(seed):
    random, contrast = np.random.default_rng(seed), CONTRASTS[seed % 8]
    # 8 and 9 redundants; 40 and 44 unknowns; 300 and 304.
    bays = [8, 9, 10, 11, 75, 76, 3][seed % 7]
    nodes, members = girder(random, bays, braces=1 + (seed % 3 > 0))
    modulus, unknown = (
        moduli(random, len(members), contrast),
        {d: d - 4 for d in range(4, nodes.size)},
    )
    parts = []
    with mpmath.workdps(50):
        for (a, b), e in zip(members, modulus, strict=True):
            span = mpmath.matrix(nodes[b]) - mpmath.matrix(nodes[a])
            length = mpmath.norm(span)
            ends = [(2 * n + d, s * span[d] / length) for n, s in ((a, -1), (b, 1)) for d in (0, 1)]
            parts.append((e / length, on_unknowns(ends, unknown)))
    loads = np.r_[np.zeros(4), random.normal(size=len(unknown))]
    exact = exact_solution(parts, len(unknown), loads[4:])

    def solve(solver, samples, moved):
        truss = Truss(nodes, members, {0: "xy", 1: "xy"}, solver=solver)
        batch = np.r_[modulus * random.uniform(0.9, 1.1, (samples, len(members))), [modulus]]
        state = truss.solve(
            area=1,
            modulus=torch.tensor(batch if samples else modulus),
            loads=torch.tensor(loads).reshape(-1, 2),
            nodes=torch.tensor(nodes).expand(samples + 1, -1, -1) if moved else None,
        )
        displacement = state.displacement.reshape(-1, nodes.size)[-1, 4:]
        return displacement, state.force.reshape(-1, len(members))[-1]

    ways = [(solver, 0, False) for solver in SOLVERS[: 4 if bays > 50 else 5]]
    ways += [("auto", 1, False), ("auto", 1, True), ("auto", 8 if bays > 50 else 500, False)]
    for way in ways:
        matches_or_raises(lambda way=way: solve(*way), exact, contrast)


@pytest.mark.parametrize("seed", range(24))
def test_random_frames(seed):
    random, contrast = np.random.default_rng(seed), CONTRASTS[seed % 8]
    nodes, members = girder(random, [2, 7, 50, 51, 6][seed % 5], braces=0)
    nodes, modulus = 1000.0 ** (seed % 2) * nodes, moduli(random, len(members), contrast)
    section = sections.rectangle(*(1000.0 ** (seed % 2) * np.array([0.1, 0.2])))
    unknown, parts = {d: d - 6 for d in range(6, 3 * len(nodes))}, []
    with mpmath.workdps(50):
        for (a, b), e in zip(members, modulus, strict=True):
            span = mpmath.matrix(nodes[b]) - mpmath.matrix(nodes[a])
            length = mpmath.norm(span)
            (c, s), dofs = span / length, [3 * n + d for n in (a, b) for d in range(3)]
            sway = [-2 * s / length, 2 * c / length]
            for rigidity, row in (
                (section.area.item(), [-c, -s, 0, c, s, 0]),
                (section.iz.item(), [0, 0, -1, 0, 0, 1]),
                (3 * section.iz.item(), [*sway, 1, -sway[0], -sway[1], 1]),
            ):
                parts.append(
                    (e * rigidity / length, on_unknowns(zip(dofs, row, strict=True), unknown))
                )
    loads = np.r_[np.zeros(6), random.normal(size=len(unknown))]
    u, forces = exact_solution(parts, len(unknown), loads[6:])
    exact = u.reshape(-1, 3)[:, :2], forces[1::3] - forces[2::3]

    def solve(solver, samples):
        state = Frame(nodes, members, {0: "all", 1: "all"}, solver=solver).solve(
            section=section,
            modulus=torch.tensor(modulus).expand(*[samples] * bool(samples), -1),
            loads=torch.tensor(loads).reshape(-1, 3),
        )
        displacement = state.displacement.reshape(-1, len(nodes), 3)[-1, 2:, :2]
        return displacement, state.moment_z.reshape(-1, len(members), 11)[-1, :, 0]

    ways = [(solver, 0) for solver in SOLVERS[: 4 if len(nodes) > 50 else 5]]
    for way in [*ways, ("auto", 2), ("auto", 4 if len(nodes) > 50 else 500)]:
        matches_or_raises(lambda way=way: solve(*way), exact, contrast)


@pytest.mark.parametrize("seed", range(16))
def test_random_masked_domains(seed):
    random, contrast = np.random.default_rng(seed), CONTRASTS[seed % 8]
    shape = (6, 4) if seed % 3 else (20, 3)  # fewer and more unknowns than one block holds
    mask = random.random(shape) < 0.85
    mask[0] = True
    cells, modulus = np.argwhere(mask), moduli(random, mask.size, contrast).reshape(shape)
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    nodes = sorted({(i + a, j + b) for i, j in cells for a, b in corners})
    unknown = {(n, d): k for k, (n, d) in enumerate((n, d) for n in nodes if n[0] for d in (0, 1))}
    parts = []
    with mpmath.workdps(50):  # with ν = 0, the energy is E (εxx² + εyy² + γ²/2) at each Gauss point
        points = itertools.product([0.5 - mpmath.sqrt(3) / 6, 0.5 + mpmath.sqrt(3) / 6], repeat=2)
        for (x, y), (i, j) in itertools.product(points, cells):
            dx = {(i + a, j + b): (2 * a - 1) * (y if b else 1 - y) for a, b in corners}
            dy = {(i + a, j + b): (2 * b - 1) * (x if a else 1 - x) for a, b in corners}
            for weight, terms in ((4, [(dx, 0)]), (4, [(dy, 1)]), (8, [(dy, 0), (dx, 1)])):
                row = [((n, d), value) for slopes, d in terms for n, value in slopes.items()]
                parts.append((modulus[i, j] / weight, on_unknowns(row, unknown)))
    loads = random.normal(size=(len(nodes), 2))
    held = shape[1] + 1
    exact = exact_solution(parts, len(unknown), loads[held:].ravel())
    if exact is not None:  # the stress at a centre is the mean over the Gauss points
        exact = exact[0], exact[1].reshape(4, -1, 3).sum(0)

    def solve(solver):
        supports = {(0, j): "xy" for j in range(held)}
        domain = Domain(*shape, supports=supports, mask=mask, poisson=0, solver=solver)
        state = domain.solve(modulus=torch.tensor(modulus), loads=torch.tensor(loads))
        return state.displacement[held:].flatten(), state.stress

    for solver in SOLVERS:
        matches_or_raises(lambda solver=solver: solve(solver), exact, contrast)


def test_a_hinge_between_solids_and_a_mechanism_of_moved_nodes_are_named():
    with pytest.raises(tr.InputError, match="with a hinge: node"):
        Domain(2, 2, mask=np.eye(2, dtype=bool), supports={(0, 0): "xy", (0, 1): "xy"})
    arch = Truss([(0, 0), (1, 1), (2, 0)], [(0, 1), (1, 2)], {0: "xy", 2: "xy"})
    with pytest.raises(tr.InputError, match="mechanism: node 1 is free in y"):
        arch.solve(area=1, modulus=1, loads={1: (0, 1)}, nodes=[(0, 0), (1, 0), (2, 0)])


def test_single_precision_goes_in_and_comes_out_but_does_not_solve():
    n = 80
    beam = Frame(
        [(10 * i / n, 0) for i in range(n + 1)], list(itertools.pairwise(range(n + 1))), {0: "all"}
    )
    modulus = torch.full((n,), 210e9)
    moment = beam.solve(
        section=sections.rectangle(0.1, 0.2), modulus=modulus, loads={n: (0, -1)}
    ).moment_z
    assert moment.dtype == torch.float32 and moment[0, 0].item() == pytest.approx(-10, rel=1e-6)


def test_a_structure_with_no_free_direction():
    beam = Frame([(0, 0), (5, 0)], [(0, 1)], {0: "all", 1: "all"})
    q = torch.tensor([12.0, 24.0], dtype=torch.float64)
    state = beam.solve(section=sections.rectangle(0.3, 0.5), modulus=1, distributed={0: (0, -q)})
    close(state.moment_z[:, 0, [0, 5]], [[-25, 12.5], [-50, 25]])
    assert state.displacement.shape == (2, 2, 3) and not state.displacement.any()


@pytest.mark.parametrize("built", [False, True])
def test_a_column_that_leans_keeps_its_axes(built):
    leaning, section = [(0, 0, 0), (0.001, 0.002, 4)], sections.i_beam(0.15, 0.3, 0.01, 0.007)
    column = Frame(leaning if built else [(0, 0, 0), (0, 0, 4)], [(0, 1)], {0: "all"})
    state = column.solve(section=section, modulus=1, loads={1: (1, 0, 0)}, nodes=leaning)
    close(state.displacement[1, 0], 4**3 / (3 * section.iz), rtol=1e-4)


def test_the_filter_takes_a_batch():
    domain = Domain(5, 4, supports={(0, 0): "xy", (0, 1): "xy"})
    x = torch.rand(3, 5, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    close(domain.density(x, 1.5, 2)[1], domain.density(x[1], 1.5, 2))


def test_a_batch_takes_one_factorization_and_spares_its_odd_samples(monkeypatch):
    random, orders = np.random.default_rng(1), []
    nodes, members = girder(random, 12, braces=2, open_share=0)
    truss, real = Truss(nodes, members, {0: "xy", 1: "xy"}), torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda k: orders.append(k.shape[:-2]) or real(k)
    )
    modulus = torch.tensor(random.uniform(0.8, 1.2, (200, len(members))))
    for each in (modulus[:, :1], modulus):
        truss.solve(area=1, modulus=each, loads={25: (0, -1)})
    assert orders == [(), ()]

    modulus[3, 5], modulus[4, 7], modulus[5] = -1, 1e4, 2
    for each in (modulus, modulus[:, 5:6]):
        batch = truss.solve(area=1, modulus=each, loads={25: (0, -1)})
        assert batch.force[3].isnan().all() and batch.displacement[3, 2:].isnan().all()
        for n in (2, 4, 5):
            alone = truss.solve(area=1, modulus=each[n], loads={25: (0, -1)})
            close(batch.displacement[n], alone.displacement, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("shape", [(), (3, 1), (3, 20)])
def test_gradients_through_the_adjoint_and_the_iteration(monkeypatch, shape):
    monkeypatch.setattr(natural, "_FEW", 0)
    monkeypatch.setattr(natural, "_BY_AUTOGRAD", 0)
    monkeypatch.setattr(natural, "MOST_REDUNDANTS", 0)
    random = np.random.default_rng(1)
    nodes, members = girder(random, 4, braces=2)
    truss = Truss(nodes, members, {0: "xy", 1: "xy"})

    def results(modulus, load, moved):
        state = truss.solve(area=1, modulus=modulus, loads={9: (load, -1)}, nodes=moved)
        return torch.cat([state.stress, state.displacement.flatten(-2)], -1)

    arguments = leaf(random.uniform(90, 110, shape)), leaf(0.5), leaf(nodes)
    assert torch.autograd.gradcheck(results, arguments, fast_mode=True, eps=1e-5)
    assert torch.autograd.gradgradcheck(results, arguments, fast_mode=True, eps=1e-5)


@pytest.mark.parametrize("section", [sections.box(0.2, 0.3, 0.02), sections.tube(0.3, 0.02)])
def test_a_frames_stress_is_the_largest_over_its_stations(section):
    random = np.random.default_rng(2)
    frame = Frame(random.uniform(0, 9, (4, 3)), [(0, 1), (1, 2), (2, 3)], {0: "all", 3: "xyz"})
    state = frame.solve(
        section=section, modulus=1, distributed=torch.tensor(random.normal(size=(300, 3, 3)))
    )
    z, y = state.moment_z * section.height / section.iz, state.moment_y * section.width / section.iy
    bending = torch.hypot(z, y) if section.round else z.abs() + y.abs()
    close(state.stress, (state.axial_force.abs() / section.area + bending / 2).amax(-1))


def test_batches_that_do_not_fit_are_named():
    truss = Truss([(0, 0), (1, 1), (2, 0)], [(0, 1), (1, 2)], {0: "xy", 2: "xy"})
    for modulus, load, words in (
        (torch.ones(3, 1), (0, torch.ones(4)), "batches of the shapes"),
        (1, (torch.ones(3), torch.ones(4)), "loads have the shapes"),
    ):
        with pytest.raises(tr.InputError, match=words):
            truss.solve(area=1, modulus=modulus, loads={1: load})
