"""The wingbox solved by CalculiX, on the same mesh."""

import subprocess

import numpy as np
from torchrel.problems import wingbox


def tip_displacement(box, thickness, folder):
    shell, lines = box.shell, ["*NODE"]
    lines += [
        f"{n}, {x:.10g}, {y:.10g}, {z:.10g}" for n, (x, y, z) in enumerate(shell.nodes.tolist(), 1)
    ]
    levels, group = np.unique(thickness.numpy().round(9), return_inverse=True)
    lines += ["*MATERIAL, NAME=AL", "*ELASTIC", f"{wingbox.MODULUS}, {wingbox.POISSON}"]
    for number, level in enumerate(levels):
        lines.append(f"*ELEMENT, TYPE=S4, ELSET=T{number}")
        lines += [
            ", ".join(map(str, [e + 1, *shell.elements[e] + 1]))
            for e in np.flatnonzero(group == number)
        ]
        lines += [f"*SHELL SECTION, ELSET=T{number}, MATERIAL=AL", f"{level:.9g}"]
    lines += ["*NSET, NSET=TIP", *(str(n + 1) for n in box.tip), "*BOUNDARY"]
    lines += [f"{n + 1}, 1, 6" for n in np.flatnonzero(shell.nodes[:, 1] == 0)]
    lines += [
        "*STEP",
        "*STATIC",
        "*CLOAD",
        *(f"{n}, 3, {f:.10g}" for n, f in enumerate(box.loads[:, 2].tolist(), 1) if f),
    ]
    (folder / "wing.inp").write_text(
        "\n".join([*lines, "*NODE PRINT, NSET=TIP", "U", "*END STEP", ""])
    )
    subprocess.run(["ccx", "wing"], cwd=folder, check=True, capture_output=True)
    return np.loadtxt((folder / "wing.dat").read_text().splitlines()[2:])[:, 3].mean()


def beam_theory(root, middle):
    """The tip deflection in bending of a thin-walled box, by virtual work."""
    s = (np.arange(4000) + 0.5) / 4000
    step, t = wingbox.SPAN / 4000, np.interp(s, [0, 0.5, 1], [root, middle, wingbox.GAUGE])
    width, height = (
        np.interp(s, [0, 1], ends) for ends in zip(wingbox.ROOT, wingbox.TIP, strict=True)
    )
    shear = (wingbox.ROOT_LIFT * np.sqrt(1 - s**2) * step)[::-1].cumsum()[::-1]
    moment, inertia = (shear * step)[::-1].cumsum()[::-1], t * height**2 * (width / 2 + height / 6)
    return float((moment * (1 - s) * wingbox.SPAN / (wingbox.MODULUS * inertia)).sum() * step)


def block(domain, loads, folder):
    """The displacements and the first four frequencies of a Domain3D, for E and ρ of 1."""

    def rows(table):
        return [", ".join(map(str, [n, *row])) for n, row in enumerate(table.tolist(), 1)]

    lines = ["*NODE, NSET=ALL", *rows(domain.nodes)]
    lines += ["*ELEMENT, TYPE=C3D8, ELSET=SOLID", *rows(domain.elements + 1)]
    # It finds the eigenvalues nearest to 1, so a small density must put them all above that.
    lines += ["*MATERIAL, NAME=UNIT", "*ELASTIC", "1, 0.3", "*DENSITY", "1e-6"]
    lines += ["*SOLID SECTION, ELSET=SOLID, MATERIAL=UNIT", "*BOUNDARY"]
    lines += [f"{n + 1}, {d + 1}, {d + 1}" for n, d in np.argwhere(domain.freedoms.fixed)]
    forces = [
        f"{domain.node(node) + 1}, {direction}, {value}"
        for node, force in loads.items()
        for direction, value in enumerate(force, 1)
    ]
    steps = {
        "static": ["*STATIC", "*CLOAD", *forces, "*NODE PRINT, NSET=ALL", "U"],
        "modal": ["*FREQUENCY", "4"],
    }
    for name, step in steps.items():
        (folder / f"{name}.inp").write_text("\n".join([*lines, "*STEP", *step, "*END STEP", ""]))
        subprocess.run(["ccx", name], cwd=folder, check=True, capture_output=True)
    static, modal = ((folder / f"{name}.dat").read_text().splitlines() for name in steps)
    modes = [line.split() for line in modal if line.split()[:1] in (["1"], ["2"], ["3"], ["4"])]
    return np.loadtxt(static[2:])[:, 1:], [float(row[3]) / 1000 for row in modes[:4]]
