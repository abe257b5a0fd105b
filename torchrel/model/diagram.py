"""The exact probability of a system event, through a binary decision diagram (Bryant 1986).

At a node that tests mode j, P = pⱼ P(failed branch) + qⱼ P(safe branch). Every term is positive,
so a tiny probability keeps its digits, and a k-of-n event takes k·n nodes, not 2ⁿ.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.model.events import Gate

_NEVER = 0
_ALWAYS = 1
_MOST_NODES = 500_000


class Diagram:
    """`groups[j]` numbers the random variable that decides mode j.

    Modes with different numbers are independent. Modes with one number share a capacity, so
    they fail in the order of their probabilities.
    """

    def __init__(self, gate: Gate, groups: Sequence[int]) -> None:
        self.gate = gate
        members: dict[int, list[int]] = {}
        for mode in dict.fromkeys(gate.modes()):
            members.setdefault(groups[mode], []).append(mode)
        self._members = list(members.values())
        self._order = [mode for group in self._members for mode in group]
        self.needs_survival = any(sign < 0 for _, sign in gate.signs())

    @functools.cached_property
    def _nodes(self) -> tuple[int, dict[int, list[tuple[int, int, int]]]]:
        return _Builder(self._order).build(self.gate)

    @property
    def size(self) -> int:
        """About how many arrays an evaluation holds."""
        largest = max(map(len, self._members))
        return 1 if self.gate.is_union else sum(map(len, self._nodes[1].values())) * largest

    def probability(self, p: Tensor, q: Tensor | None = None) -> Tensor:
        """From the modes' probabilities [modes, ...]. Give q = 1 - p where it is known better."""
        if self.gate.is_union:
            return self._union(p)
        root, nodes = self._nodes
        fails = p.unbind()
        holds = (1 - p if q is None else q).unbind()
        values = {_NEVER: torch.zeros_like(fails[0]), _ALWAYS: torch.ones_like(fails[0])}
        for members in reversed(self._members):
            if len(members) > 1:
                self._shared(members, fails, holds, values)
                continue
            for node, failed, safe in nodes.get(members[0], ()):
                values[node] = fails[members[0]] * values[failed] + holds[members[0]] * values[safe]
        return values[root]

    def _union(self, p: Tensor) -> Tensor:
        p = _rows(p, self._order)
        if len(self._members) < len(self._order):
            # One split, since the gradient of each slice would be as large as the whole of p.
            groups = p.split([len(members) for members in self._members])
            p = torch.cat([rows if len(rows) == 1 else rows.amax(0, True) for rows in groups])
        while len(p) > 1:
            half = len(p) // 2
            a, b, odd = p.split([half, half, len(p) % 2])
            either = torch.addcmul(a + b, a, b, value=-1)
            p = torch.cat([either, odd]) if len(odd) else either
        return p.squeeze(0)

    def _shared(
        self,
        members: list[int],
        fails: Sequence[Tensor],
        holds: Sequence[Tensor],
        values: dict[int, Tensor],
    ) -> None:
        """Sum over how many of the group fail: it is always the most probable ones."""
        ordered, order = torch.stack([fails[j] for j in members]).sort(0, descending=True)
        none = torch.stack([holds[j] for j in members]).amin(0, keepdim=True)
        weights = torch.cat([none, ordered[:-1] - ordered[1:], ordered[-1:]])
        counts = torch.arange(len(weights), device=order.device).reshape(-1, *[1] * fails[0].dim())
        given: dict[int, Tensor] = {}
        for mode, rank in reversed(list(zip(members, order.argsort(0), strict=True))):
            for node, failed, safe in self._nodes[1].get(mode, ()):
                yes, no = (given.get(branch, values[branch]) for branch in (failed, safe))
                given[node] = torch.where(rank < counts, yes, no)
                values[node] = (weights * given[node]).sum(0)


def _rows(p: Tensor, rows: list[int]) -> Tensor:
    if rows == list(range(rows[0], rows[0] + len(rows))):
        return p if len(rows) == len(p) else p[rows[0] : rows[0] + len(rows)]
    each = p.unbind()
    return torch.stack([each[row] for row in rows])


class _Builder:
    def __init__(self, order: list[int]) -> None:
        self.order = order
        self.level = {mode: level for level, mode in enumerate(order)}
        self.nodes = [(len(order), _NEVER, _NEVER), (len(order), _ALWAYS, _ALWAYS)]
        self.unique: dict[tuple[int, int, int], int] = {}
        self.known: dict[tuple[int, int, int], int] = {}

    def build(self, gate: Gate) -> tuple[int, dict[int, list[tuple[int, int, int]]]]:
        """The root, and for each mode the (node, failed branch, safe branch) that test it."""
        root = self.event(gate)
        reached = {root}
        by_mode = dict[int, list[tuple[int, int, int]]]()
        for node in range(root, _ALWAYS, -1):  # a node is made after its branches
            if node in reached:
                level, failed, safe = self.nodes[node]
                reached |= {failed, safe}
                by_mode.setdefault(self.order[level], []).append((node, failed, safe))
        return root, by_mode

    def event(self, gate: Gate | int) -> int:
        if isinstance(gate, int):
            return self.node(self.level[gate], _ALWAYS, _NEVER)
        enough = [_ALWAYS] + [_NEVER] * gate.k  # enough[j]: at least j of the parts seen occur
        for seen, part in enumerate(reversed(gate.parts), 1):
            test = self.event(part)
            fewest = max(1, gate.k - len(gate.parts) + seen)
            for j in range(min(seen, gate.k), fewest - 1, -1):
                enough[j] = self.choose(test, enough[j - 1], enough[j])
        return self.choose(enough[-1], _NEVER, _ALWAYS) if gate.negated else enough[-1]

    def node(self, level: int, failed: int, safe: int) -> int:
        if failed == safe:
            return safe
        if (level, failed, safe) not in self.unique:
            if len(self.nodes) > _MOST_NODES:
                raise InputError(
                    f"the system event needs more than {_MOST_NODES} nodes to be factored; list "
                    "related modes next to each other, or use method 'mc' or 'subset'"
                )
            self.unique[level, failed, safe] = len(self.nodes)
            self.nodes.append((level, failed, safe))
        return self.unique[level, failed, safe]

    def _settled(self, test: int, then: int, otherwise: int) -> int | None:
        if test == _ALWAYS or then == otherwise:
            return then
        return otherwise if test == _NEVER else self.known.get((test, then, otherwise))

    def choose(self, test: int, then: int, otherwise: int) -> int:
        """If-then-else, on a stack of its own so that deep diagrams do not exhaust Python's."""
        stack = [(test, then, otherwise)]
        while (answer := self._settled(test, then, otherwise)) is None:
            operands = [(node, *self.nodes[node]) for node in stack[-1]]
            top = min(level for _, level, _, _ in operands)
            a, b, c = (n if level > top else failed for n, level, failed, _ in operands)
            d, e, f = (n if level > top else safe for n, level, _, safe in operands)
            if (failed := self._settled(a, b, c)) is None:
                stack.append((a, b, c))
            elif (safe := self._settled(d, e, f)) is None:
                stack.append((d, e, f))
            else:
                self.known[stack.pop()] = self.node(top, failed, safe)
        return answer
