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
