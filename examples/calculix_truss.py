"""A three-bar truss whose stresses come from CalculiX (Debian's package calculix-ccx).

    scripts/run optimize examples/calculix_truss.py --out truss-study

Each run gets a folder under `folder`, and the journal there keeps its result, so that a repeated or
resumed study runs nothing twice. `--set solver=torchrel` solves the same truss with our own
elements.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

import torchrel as tr

DECK = """*NODE
1, -1000, 1000, 0
2, 0, 1000, 0
3, 1000, 1000, 0
4, 0, 0, 0
{% for area in (outer, middle, outer) -%}
*ELEMENT, TYPE=T3D2, ELSET=BAR{{ loop.index }}
{{ loop.index }}, {{ loop.index }}, 4
*SOLID SECTION, ELSET=BAR{{ loop.index }}, MATERIAL=STEEL
{{ "%.12g" % area }}
{% endfor -%}
*MATERIAL, NAME=STEEL
*ELASTIC
210000, 0
*NSET, NSET=TIP
4
*BOUNDARY
1, 1, 3
2, 1, 3
3, 1, 3
4, 3, 3
*STEP
*STATIC
*CLOAD
4, 1, {{ "%.12g" % H }}
4, 2, {{ "%.12g" % -V }}
*NODE PRINT, NSET=TIP
U
*END STEP
"""


def read(folder):
    """The bars' stresses, from the displacement that CalculiX prints for the loaded node."""
    _, x, y, _ = map(float, (folder / "job.dat").read_text().split()[-4:])
    return {"left": 105 * abs(x - y), "middle": 210 * abs(y), "right": 105 * abs(x + y)}


TRUSS = tr.structures.Truss(
    [(-1000, 1000), (0, 1000), (1000, 1000), (0, 0)],
    [(0, 3), (1, 3), (2, 3)],
    dict.fromkeys(range(3), "xy"),
)


def own_elements(outer, middle, H, V):
    state = TRUSS.solve(area=torch.stack([outer, middle, outer]), modulus=210e3, loads={3: (H, -V)})
    return dict(zip(("left", "middle", "right"), state.stress.abs().unbind(-1), strict=True))


def calculix(folder):
    program = tr.ExternalProgram(
        ["ccx", "job"],
        templates={"job.inp": DECK},
        read=read,
        folder=folder,
        timeout=60,
        keep=False,
    )
    # The work is done in other processes, so threads are enough to run two at a time.
    return tr.BlackBox(
        program, journal=Path(folder) / "journal.sqlite", executor=ThreadPoolExecutor(2)
    )


def problem(solver="calculix", folder="truss-runs"):
    return tr.Problem(
        design={
            "outer": tr.Design(400, bounds=(50, 2000)),
            "middle": tr.Design(400, bounds=(50, 2000)),
        },
        random={"H": tr.Normal(mean=40e3, std=8e3), "V": tr.Gumbel(mean=100e3, cov=0.1)},
        response=calculix(folder) if solver == "calculix" else own_elements,
        capacity=tr.LogNormal(mean=355, cov=0.07),
        cost=lambda outer, middle: 7.85e-3 * (2 * 2**0.5 * outer + middle),
        safety_factor=1.5,
        targets=[tr.Target(pf=1e-4)],
    )
