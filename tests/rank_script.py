"""One of two ranks. Its arguments are its rank, the store, and whether rank 1 is to "die"."""

import json
import os
import sys

import torch

import torchrel as tr

torch.distributed.init_process_group(
    "gloo", f"file://{sys.argv[2]}", rank=int(sys.argv[1]), world_size=2
)
rank, beam, rows = int(sys.argv[1]), tr.problems.get("cantilever"), []


def response(**inputs):
    rows.append(len(inputs["X"]))
    if sys.argv[3] == "die" and rank == 1 and len(rows) > 8:
        os._exit(9)
    return beam.response(**inputs)


def numbers(method, **more):
    w = torch.tensor(2.6, dtype=torch.float64, requires_grad=True)
    found = tr.analyze(
        beam.replace(response=response, chunk=4096), method, design={"w": w, "t": 3.6}, **more
    )
    grads = [
        torch.autograd.grad(pf, w, retain_graph=True)[0].item()
        for pf in (found.pf, found.modes["tip"].pf)
    ]
    return [found.pf.item(), found.stderr.item(), found.evaluations, *grads]


out = {
    method: [numbers(method, distributed=shard) for shard in (True, False)]
    for method in ("mc", "conditional", "auto")
}
out["cost"] = [
    [tr.optimize(beam.replace(chunk=1024), distributed=shard).cost] for shard in (True, False)
]
rows.clear()
tr.analyze(beam.replace(response=response, chunk=4096), "mc", samples=2**18)
try:
    tr.analyze(beam, seed=rank)
except tr.InputError as error:
    print(json.dumps([out, sum(rows), str(error)]))
