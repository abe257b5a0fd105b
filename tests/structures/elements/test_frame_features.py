import numpy as np
import pytest
import torch
from known import leaf

import torchrel as tr
from torchrel.structures import Frame, Truss, sections

close = np.testing.assert_allclose
SECTION = sections.Section(area=2.0, iz=3.0, iy=5.0, j=4.0, height=0.5, width=0.4)
STEEL = {"section": SECTION, "modulus": 7.0}
EI = 21.0
L = 4.0


def beam(end="all", **options):
    return Frame([(0, 0), (L, 0)], [(0, 1)], {0: "all"} | ({1: end} if end else {}), **options)


def test_a_release_makes_a_propped_cantilever_or_a_simple_beam():
    propped = beam(releases={0: "end"}).solve(distributed={0: (0, -2)}, **STEEL)
    close(propped.reaction, [[0, 5 / 8 * 8, 2 * L**2 / 8], [0, 3 / 8 * 8, 0]], atol=1e-12)
    close(propped.shear_y[0, [0, -1]], [5, -3])
    simple = beam(releases={0: "both"}).solve(weight=(0, -1), **STEEL)
    close(simple.moment_z[0, [0, 5, 10]], [0, 2 * L**2 / 8, 0], atol=1e-12)


def test_a_point_load_and_a_partial_one():
    a, b = 1.3, 2.7
    fixed = beam().solve(point_loads=[(0, a, (5, -3))], **STEEL)
    close(fixed.moment_z[0, [0, -1]], [-3 * a * b**2 / L**2, -3 * a**2 * b / L**2])
    close(fixed.axial_force[0, [0, -1]], [5 * b / L, -5 * a / L])
    simple = beam(releases={0: "both"})
    under = simple.solve(point_loads=[(0, a, (0, -3))], **STEEL)
    close(under.peak_moment_z, [3 * a * b / L])
    close(under.stress, under.peak_moment_z * 0.25 / 3)
    reaction = 2 * a * (1 - a / 2 / L)
    close(
        simple.solve(partial_loads=[(0, 0, a, (0, -2))], **STEEL).peak_moment_z, [reaction**2 / 4]
    )
    whole = beam("y").solve(partial_loads=[(0, 0, 1, (1, -2)), (0, 1, L, (1, -2))], **STEEL)
    uniform = beam("y").solve(distributed={0: (1, -2)}, **STEEL)
    for name in ("moment_z", "shear_y", "axial_force", "displacement", "reaction"):
        close(getattr(whole, name), getattr(uniform, name), atol=1e-12)


def test_the_peak_moment_lies_between_the_stations():
    supported = Frame([(0, 0), (L, 0)], [(0, 1)], {0: "xy", 1: "y"})
    state = supported.solve(distributed={0: (0, -2)}, loads={1: (0, 0, 1.5)}, **STEEL)
    close(state.peak_moment_z, [(4 + 1.5 / L) ** 2 / 4])
    assert state.peak_moment_z > state.moment_z.max()


def test_settlement_temperature_and_a_spring():
    settled = beam().solve(settlement={1: (0, -0.1)}, **STEEL)
    close(settled.reaction[1], [0, -12 * EI * 0.1 / L**3, 6 * EI * 0.1 / L**2], atol=1e-12)
    assert settled.displacement[1, 1] == -0.1
    heat = {"temperature": 10, "temperature_across": 5, "expansion": 0.01}
    held = beam().solve(misfit=0.2, **heat, **STEEL)
    close(held.axial_force, np.full((1, 11), -14 * (0.1 + 0.2 / L)))
    close(held.moment_z, np.full((1, 11), EI * 0.05 / 0.5))
    close(beam(None).solve(**heat, **STEEL).displacement[1], [0.4, -0.1 * L**2 / 2, -0.1 * L])
    sprung = beam(None, springs={1: (0, 9)})
    k = torch.tensor([1.0, 2.0], dtype=torch.float64)
    state = sprung.solve(loads={1: (0, -1)}, springs={1: (0, k)}, **STEEL)
    close(state.reaction[:, 1, 1], k / (k + 3 * EI / L**3))


def test_a_truss_with_every_effect():
    """Two bars in line, which stand on a spring."""
    truss = Truss(
        [(0, 0), (0, 2), (0, 5)], [(0, 1), (1, 2)], {0: "x", 1: "x", 2: "xy"}, springs={0: (0, 3)}
    )
    modulus = torch.tensor([[6.0], [12.0]], dtype=torch.float64)
    state = truss.solve(
        area=2.0,
        modulus=modulus,
        temperature={0: 10},
        expansion=0.01,
        misfit=[0, 0.3],
        settlement={2: (0, -0.1)},
    )
    force = -(0.2 + 0.3 + 0.1) / (1 / 3 + 5 / (2 * modulus))
    close(state.force, force.expand(2, 2))
    close(state.reaction[:, [0, 2], 1], torch.cat([-force, force], 1))
    close(truss.solve(area=2.0, modulus=6.0, weight=(0, -1)).reaction[:, 1].sum(), 10)


def test_hinges_and_springs_in_buckling_and_vibration():
    slender = {
        "section": sections.Section(area=1e4, iz=1, iy=1, j=1e4, height=1, width=1),
        "modulus": 1,
    }
    for dims, far in ((2, "y rz"), (3, "y z rx ry rz")):
        nodes = [[0] * dims, [1, 0, 0][:dims]]
        strut = Frame(nodes, [(0, 1)], {0: "all", 1: far}, releases={0: "both"})
        euler = strut.buckling_factors(loads={1: [-1, 0, 0][:dims]}, count=dims - 1, **slender)
        close(euler, [np.pi**2] * (dims - 1), rtol=2e-3)
        close(strut.frequencies(mass_density=1e-4, count=1, **slender), [np.pi / 2], rtol=2e-3)
    post = Frame([(0, 0), (0, 2)], [(0, 1)], {0: "xy"}, springs={1: (0.1, 0)})
    close(post.buckling_factors(loads={1: (0, -1)}, **slender), [0.2], rtol=1e-6)


NODES = [(0, 0, 0), (0, 4, 0), (6, 4, 0), (6, 0, 0), (6, 4, 3), (6, 0, 3)]
MEMBERS = [(0, 1), (1, 2), (3, 2), (2, 4), (5, 4)]
SPACE = Frame(
    NODES,
    MEMBERS,
    {0: "all", 3: "xyz", 5: "all"},
    up=(0, 1, 0),
    releases={1: "end"},
    springs={1: (0.5, 0, 0.8)},
)


def everything(modulus, place, force, heat, move, spring):
    return SPACE.solve(
        section=SECTION,
        modulus=modulus,
        loads={4: (1, 0, -0.5)},
        distributed={3: (0.2, -0.4, 0)},
        weight=(0, -0.1, 0),
        point_loads=[(1, place, (0.3, -force, 0.6))],
        partial_loads=[(1, 3, 5, (0, -0.7, 0.2)), (0, 0.5, 3, (0.4, 0, -0.3))],
        temperature={1: heat},
        expansion=0.01,
        misfit={2: 0.05},
        settlement={3: (0, -move, 0)},
        springs={1: (spring, 0, 0.8)},
    )


VALUES = (7.0, 2.2, 2.0, 3.0, 0.1, 0.5)


def test_a_frame_with_every_feature_against_pynite():
    from Pynite import FEModel3D

    model = FEModel3D()
    model.add_material("steel", 7, 7 / 2.6, 0.3, 0)
    model.add_section("section", 2, 5, 3, 4)
    for number, place in enumerate(NODES):
        model.add_node(f"n{number}", *place)
    for number, (start, end) in enumerate(MEMBERS):
        model.add_member(f"m{number}", f"n{start}", f"n{end}", "steel", "section")
        model.add_member_dist_load(f"m{number}", "FY", -0.2, -0.2)
    for node, count in (("n0", 6), ("n3", 3), ("n5", 6)):
        model.def_support(node, *[True] * count)
    model.def_releases("m1", Ryj=True, Rzj=True)
    model.def_support_spring("n1", "DX", 0.5)
    model.def_support_spring("n1", "DZ", 0.8)
    model.def_node_disp("n3", "DY", -0.1)
    # It has no imposed strain, so the two members' restraining forces are put on their nodes.
    pushes = {1: 14 * 0.03, 2: 14 * 0.05 / 4}
    nodal = [
        (4, "FX", 1),
        (4, "FZ", -0.5),
        (1, "FX", -pushes[1]),
        (2, "FX", pushes[1]),
        (2, "FY", pushes[2]),
    ]
    for node, direction, value in nodal:
        model.add_node_load(f"n{node}", direction, value)
    for direction, value in (("FX", 0.3), ("FY", -2), ("FZ", 0.6)):
        model.add_member_pt_load("m1", direction, value, 2.2)
    for member, direction, value, *stretch in (
        *((3, "FX", 0.2), (3, "FY", -0.4), (1, "FY", -0.7, 3, 5), (1, "FZ", 0.2, 3, 5)),
        *((0, "FX", 0.4, 0.5, 3), (0, "FZ", -0.3, 0.5, 3)),
    ):
        model.add_member_dist_load(f"m{member}", direction, value, value, *stretch)
    model.analyze()

    ours = everything(*VALUES)
    names = ("DX", "DY", "DZ", "RX", "RY", "RZ")
    close(
        ours.displacement,
        [[getattr(n, k)["Combo 1"] for k in names] for n in model.nodes.values()],
        atol=1e-10,
    )
    reactions = [
        getattr(model.nodes["n0"], f"Rxn{k}")["Combo 1"]
        for k in ("FX", "FY", "FZ", "MX", "MY", "MZ")
    ]
    close(ours.reaction[0], reactions, atol=1e-10)
    for name, peaks in (("Mz", ours.peak_moment_z), ("My", ours.peak_moment_y)):
        close(peaks, [max(m.max_moment(name), -m.min_moment(name)) for m in model.members.values()])
    for name, shears in (("Fy", ours.shear_y), ("Fz", ours.shear_z)):
        close(
            shears[1].abs(),
            [abs(model.members["m1"].shear(name, x)) for x in np.linspace(0, 6, 11)],
        )


def test_each_feature_can_be_random_and_has_gradients():
    def results(*values):
        state = everything(*values)
        return state.stress, state.peak_moment_z, state.reaction, state.shear_z, state.displacement

    assert torch.autograd.gradcheck(results, [leaf(v) for v in VALUES], fast_mode=True)
    for number, value in enumerate(VALUES):
        samples = torch.tensor([0.9 * value, value], dtype=torch.float64)
        batch = results(
            *VALUES[:number], samples if number else samples[:, None], *VALUES[number + 1 :]
        )
        for together, alone in zip(batch, results(*VALUES), strict=True):
            close(together[1], alone, atol=1e-10)
    assert results(7.0, leaf([2.0, 6.5]), *VALUES[2:])[0][1].isnan().all()


def portal(releases):
    nodes = [(0, 0), (0, 3), (4, 3), (4, 0)]
    return Frame(nodes, [(0, 1), (1, 2), (2, 3)], {0: "xy", 3: "xy"}, releases=releases)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: portal({1: "both"}), "the releases make a mechanism: node"),
        (lambda: portal({3: "end"}), "member 3; use 0 to 2"),
        (lambda: portal({1: "left"}), "released end"),
        (lambda: portal([1]), "a dict such as"),
        (lambda: portal({0: "end", 1: "start"}).solve(loads={1: (0, 0, 1)}, **STEEL), "no moment"),
        (lambda: beam().solve(point_loads=[(0, 4.5, (0, 1))], **STEEL), "4.5 is not on member 0"),
        (lambda: beam().solve(partial_loads=[(0, 3, 1, (0, 1))], **STEEL), "rising order"),
        (lambda: beam().solve(point_loads=[(1, 1, (0, 1))], **STEEL), "names member 1"),
        (lambda: beam().solve(point_loads={0: (0, 1)}, **STEEL), "must be a list"),
        (lambda: beam("y").solve(settlement={1: (0.1, 0)}, **STEEL), "cannot settle in x"),
        (lambda: beam().solve(settlement=[1], **STEEL), "dict of movements"),
        (lambda: beam().solve(temperature=1, **STEEL), "needs expansion="),
        (lambda: beam().solve(misfit={2: 1}, **STEEL), "names member 2"),
        (lambda: beam().solve(misfit=[1, 2], **STEEL), "last axis"),
        (lambda: beam().solve(weight=-1, **STEEL), "2 components"),
        (lambda: beam().solve(springs={1: (1, 0)}, **STEEL), "was built with"),
        (lambda: beam(springs={1: (-1, 0)}), "at least 0"),
        (lambda: beam(springs=[1]), "dict of stiffnesses"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(tr.InputError, match=words):
        call()
