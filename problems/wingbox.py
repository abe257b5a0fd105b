"""A tapered aluminium wingbox under elliptical lift at 2.5 g (Pippy 2008, chapter 4), in lb and in.

The thesis leaves these open, and they are assumed here:
- There is no sweep: the quarter-chord line is straight and normal to the root.
- The spars are as thick as the skins. There are 20 ribs of 0.1 in, evenly spaced, the last at the
  tip.
- E = 10.3e6 psi, ν = 0.33 and the density is 0.102 lb/in³. The ribs count in the weight.
- Half the lift acts along the front spar, and half over the chord. Ribs and stringers, which are
  not all modelled, would carry that half to the spars, so it is put on the spars directly.
- Stress is taken at the elements' centres, and the tip displacement is the tip section's mean.
"""

import numpy as np
import torch
from torch import Tensor

import torchrel as tr
from torchrel.errors import InputError
from torchrel.structures import Shell

SPAN = 745.0
ROOT = (170.0, 50.0)
TIP = (20.0, 10.0)  # width and height
MODULUS = 10.3e6
POISSON = 0.33
DENSITY = 0.102
ROOT_LIFT = 747.21
GAUGE = 0.1
RIBS = 20
PARTS = ("skin", "spar", "rib")


class Wingbox:
    """Node (s, i, j) is at station s, place i across the chord and place j up the spar."""

    def __init__(self, stations: int = 100, across: int = 14, up: int = 5) -> None:
        if stations % RIBS:
            raise InputError(f"stations must be a multiple of the {RIBS} ribs, not {stations}")
        ring = [(i, 0) for i in range(across)] + [(across, j) for j in range(up)]
        ring += [(across - i, up) for i in range(across)] + [(0, up - j) for j in range(up)]
        cells = {
            ((s, *a), (s, *b), (s + 1, *b), (s + 1, *a)): "skin" if a[1] == b[1] else "spar"
            for s in range(stations)
            for a, b in zip(ring, ring[1:] + ring[:1], strict=True)
        } | {
            ((s, i, j), (s, i + 1, j), (s, i + 1, j + 1), (s, i, j + 1)): "rib"
            for s in range(stations // RIBS, stations + 1, stations // RIBS)
            for i in range(across)
            for j in range(up)
        }

        def place(s: int, i: int, j: int) -> tuple[float, float, float]:
            width, height = (a + (b - a) * s / stations for a, b in zip(ROOT, TIP, strict=True))
            return (i / across - 0.25) * width, SPAN * s / stations, (j / up - 0.5) * height

        nodes = {node: place(*node) for node in sorted({node for cell in cells for node in cell})}
        self.shell = Shell(nodes, list(cells), {(0, *at): "all" for at in ring}, poisson=POISSON)
        self.part = np.array([PARTS.index(part) for part in cells.values()])
        self.along = self.shell.nodes[:, 1].numpy()[self.shell.elements].mean(1) / SPAN
        self.tip = [self.shell.node((stations, *at)) for at in ring]
        edges = np.clip((np.arange(stations + 2) - 0.5) / stations, 0, 1)
        lift = np.diff(edges * np.sqrt(1 - edges**2) + np.arcsin(edges)) * ROOT_LIFT * SPAN / 2
        self.loads = self.shell.nodes.new_zeros(len(nodes), 6)
        for s, force in enumerate(lift):
            for i, share in ((0, 0.75), (across, 0.25)):
                for j in range(up + 1):
                    self.loads[self.shell.node((s, i, j)), 2] = (
                        force * share / up / (2 if j in (0, up) else 1)
                    )

    def tapered(self, root: Tensor, middle: Tensor) -> Tensor:
        """Linear from the root to mid-span, and from there to the gauge at the tip."""
        along = root.new_tensor(self.along)
        thickness = torch.where(
            along < 0.5,
            torch.lerp(root, middle, 2 * along),
            middle + (GAUGE - middle) * (2 * along - 1),
        )
        return torch.where(root.new_tensor(self.part) == PARTS.index("rib"), GAUGE, thickness)

    def zones(self, count: int) -> np.ndarray:
        """Each element's zone: `count`/2 bays of skin, as many of spar, and last the ribs."""
        bay = np.minimum(self.along * (count // 2), count // 2 - 1).astype(int)
        return np.asarray(np.minimum(bay + self.part * (count // 2), count))


def problem(
    zones: int = 0, stations: int = 100, across: int = 14, up: int = 5, shared: bool = False
) -> tr.Problem:
    """As safe as the safety-factor design, with two thicknesses, or one for each of `zones`.

    Each zone's greatest stress is then a mode. The zones are cut from different plates, so their
    strengths are independent, unless one is `shared`. The target is then on the system.
    """
    if zones % 2 or not 0 <= zones <= 2 * stations:
        raise InputError(f"zones must be 0 or even, and at most twice the stations, not {zones}")
    box = Wingbox(stations, across, up)
    zone = (
        torch.from_numpy(box.zones(zones))
        if zones
        else torch.zeros(len(box.part), dtype=torch.long, device="cpu")
    )

    def thickness(**design: Tensor) -> Tensor:
        if not zones:
            return box.tapered(design["root"], design["middle"])
        return torch.cat([design["t"], design["t"].new_tensor([GAUGE])])[
            zone.to(design["t"].device)
        ]

    def prepare(**design: Tensor) -> dict[str, Tensor]:
        t = thickness(**design)
        state = box.shell.solve(modulus=MODULUS, thickness=t, loads=box.loads)
        stress = state.von_mises
        greatest = t.new_zeros(zones + 1).scatter_reduce(0, zone.to(t.device), stress, "amax")
        unit = {
            "stress": greatest if zones else greatest[0],
            "tip": state.displacement[box.tip, 2].mean(),
        }
        return {"thickness": t, "field": stress, "displacement": state.displacement, "unit": unit}  # type: ignore[dict-item]

    bounds = (GAUGE, 2.0)
    strength = tr.Normal(mean=80_500, std=5072)
    return tr.Problem(
        name="wingbox",
        design={"t": tr.Design([0.5] * zones, bounds)}
        if zones
        else {"root": tr.Design(0.5, bounds), "middle": tr.Design(0.4, bounds)},
        random={"load": tr.Normal(mean=1, std=0.1)},
        prepare=prepare,
        response=lambda load, unit: {
            name: torch.tensordot(load, value, 0) for name, value in unit.items()
        },
        capacity={
            "stress": tr.Shared(strength) if shared else strength,
            "tip": tr.Normal(mean=68.2, std=3.41),
        },
        cost=lambda thickness: DENSITY * thickness @ box.shell.areas.to(thickness),
        safety_factor=1.5,
        knockdown={"stress": 74_000 / 80_500},
        targets=[tr.Target(like="deterministic", on="system" if shared else "sum")],
        view=lambda thickness, field, displacement: box.shell.mesh(
            displacement, von_mises=field, thickness=thickness
        ),
    )
