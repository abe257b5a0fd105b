"""The joint distribution of a problem's random inputs at one design."""

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchrel.checks import unbatched
from torchrel.errors import InputError
from torchrel.model.modes import entry_labels
from torchrel.probability.copulas import Copula, Coupling
from torchrel.probability.discrete import Constant
from torchrel.probability.field import RandomField
from torchrel.probability.marginal import Marginal
from torchrel.probability.special import TINY, normal_cdf, normal_from_uniform, normal_quantile

_BESIDE = 1e-12  # of a value: past the rounding of an atom that is shifted or scaled


class Inputs:
    """Maps points [n, dims] to named values with the samples first.

    Each entry of an input has a coordinate of its own, but a field has one for each of its terms.
    """

    def __init__(
        self,
        marginals: Mapping[str, Marginal],
        fields: Mapping[str, RandomField],
        copulas: Sequence[Copula],
        device: torch.device,
    ) -> None:
        self.device = device
        self.fields = {name: field._to(device) for name, field in fields.items()}
        self._constants = {k: m.value for k, m in marginals.items() if isinstance(m, Constant)}
        self.marginals = {k: m for k, m in marginals.items() if k not in self._constants}
        self._shapes = {
            name: torch.Size([fields[name].terms]) if name in fields else marginal.shape
            for name, marginal in self.marginals.items()
        }
        """Of each input's coordinates."""
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        self.dims = sum(self._sizes)
        self._couplings = [(copula.names, self._bind(copula)) for copula in copulas]
        self.is_coupled = bool(copulas)
        self._coupled = {name for copula in copulas for name in copula.names} | set(fields)

    @functools.cached_property
    def labels(self) -> list[str]:
        """Of the coordinates."""
        return [
            label
            for name, shape in self._shapes.items()
            for label in entry_labels(f"{name} term" if name in self.fields else name, shape)
        ]

    @functools.cached_property
    def value_labels(self) -> list[str]:
        """Of the entries that the model gets."""
        return [label for k in self.marginals for label in entry_labels(k, self._value_shape(k))]

    @functools.cached_property
    def is_plain(self) -> list[bool]:
        """For each coordinate, whether it is an input's own, and not a field's term."""
        pairs = zip(self._shapes, self._sizes, strict=True)
        return [name not in self.fields for name, size in pairs for _ in range(size)]

    @functools.cached_property
    def groups(self) -> dict[str, list[int]]:
        """The coordinates of each part that is independent of the rest, by its label."""
        joined = {name: ", ".join(names) for names, _ in self._couplings for name in names}
        joined |= {name: name for name in self.fields}
        owners = [
            name for name, size in zip(self._shapes, self._sizes, strict=True) for _ in range(size)
        ]
        groups: dict[str, list[int]] = {}
        for place, (name, label) in enumerate(zip(owners, self.labels, strict=True)):
            groups.setdefault(joined.get(name, label), []).append(place)
        return groups

    def _value_shape(self, name: str) -> torch.Size:
        return (self.fields.get(name) or self.marginals[name]).shape

    @functools.cached_property
    def spreads(self) -> dict[str, Tensor]:
        spreads = {k: m.std.expand(self._value_shape(k)) for k, m in self.marginals.items()}
        return spreads | {name: 0 * value for name, value in self._constants.items()}

    def _bind(self, copula: Copula) -> Coupling:
        for name in copula.names:
            if name in self._constants:
                raise InputError(
                    f"dependence names {name!r}, which is a plain number; leave it out"
                )
            if name in self.fields:
                raise InputError(
                    f"dependence names the field {name!r}; leave it out, and combine independent "
                    "fields in the model"
                )
        if sum(self._shapes[name].numel() for name in copula.names) < 2:
            raise InputError(f"a copula needs at least two inputs, not {copula.names[0]!r} alone")
        return copula._bind([self.marginals[name] for name in copula.names], self.device)

    def _split(self, points: Tensor) -> dict[str, Tensor]:
        if not any(self._shapes.values()):
            return dict(zip(self._shapes, points.unbind(1), strict=True))
        blocks = zip(self._shapes.items(), points.split(self._sizes, dim=1), strict=True)
        return {name: block.reshape(points.shape[0], *shape) for (name, shape), block in blocks}

    def _joined(self, named: Mapping[str, Tensor], names: Sequence[str]) -> Tensor:
        return torch.cat([named[name].reshape(len(named[name]), -1).T for name in names]).T

    def _correlate(self, named: dict[str, Tensor]) -> dict[str, Tensor]:
        for names, coupling in self._couplings:
            sizes = [self._shapes[name].numel() for name in names]
            scores = coupling.scores(self._joined(named, names)).split(sizes, dim=1)
            named |= {k: z.reshape(named[k].shape) for k, z in zip(names, scores, strict=True)}
        return named | {name: field._scores(named[name]) for name, field in self.fields.items()}

    def _completed(self, values: dict[str, Tensor], count: int) -> dict[str, Tensor]:
        return values | {k: v.expand(count, *v.shape) for k, v in self._constants.items()}

    def from_normal(self, u: Tensor) -> dict[str, Tensor]:
        scores = self._correlate(self._split(u))
        return self._completed(
            {k: self.marginals[k].from_normal(z) for k, z in scores.items()}, len(u)
        )

    def from_uniform(self, p: Tensor) -> dict[str, Tensor]:
        """As `from_normal`, but an independent input skips the detour through normal scores."""
        blocks = self._split(p)
        scores = self._correlate(
            {name: normal_from_uniform(blocks[name]) for name in self._coupled}
        )
        values = {
            k: m.from_normal(scores[k]) if k in scores else m.from_uniform(blocks[k])
            for k, m in self.marginals.items()
        }
        return self._completed(values, len(p))

    @functools.cached_property
    def _moving(self) -> set[str]:
        """The inputs whose marginal, copula or field needs a gradient."""
        with torch.enable_grad():
            origin = torch.zeros(1, self.dims, dtype=torch.float64, device=self.device)
            scores = self._correlate(self._split(origin))
        return {
            k for k, m in self.marginals.items() if m._needs_gradient or scores[k].requires_grad
        }

    @property
    def needs_gradient(self) -> bool:
        return bool(self._moving)

    @property
    def needs_score(self) -> bool:
        """Whether a gradient is wanted that the samples' own slopes would miss."""
        return any(self.marginals[name].has_jumps for name in self._moving)

    def with_score(self, u: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Values held still, and the log density [n] whose gradient is the score function.

        An input whose support moves, or that others determine, has no valid score. Its values
        move instead.
        """
        singular = {k for names, c in self._couplings if not c.has_density for k in names}
        singular |= set(self.fields)
        scores = self._correlate(self._split(u))
        scores = {name: z if name in singular else z.detach() for name, z in scores.items()}
        values = {}
        log_density = u.new_zeros(len(u))
        for name, marginal in self.marginals.items():
            if name in singular:
                if marginal.has_jumps and name in self._moving:
                    raise marginal._no_gradient()
                values[name] = marginal.from_normal(scores[name])
                continue
            values[name], of_input = marginal.scored(scores[name])
            if of_input is not None:
                log_density = log_density + of_input.reshape(len(u), -1).sum(1)
                if name in self._coupled:
                    scores[name] = _score_of(marginal, values[name], scores[name])
        for names, coupling in self._couplings:
            if coupling.has_density:
                log_density = log_density + coupling.log_density(self._joined(scores, names))
        return self._completed(values, len(u)), log_density

    def slopes_in_scores(self, u: Tensor, slopes: Tensor) -> Tensor:
        """A function's slopes in the inputs' own normal scores, from its `slopes` [dims] at `u`.

        The two differ under a copula, where one coordinate moves several inputs.
        """
        at = self._split(u[None])
        places = self._split(torch.arange(self.dims, device=self.device)[None])
        slopes = slopes.clone()
        for names, coupling in self._couplings:
            coupled = self._joined(places, names)[0]
            with torch.enable_grad():
                point = self._joined(at, names).detach().requires_grad_()
                scores = coupling.scores(point)[0]
                rows = [torch.autograd.grad(z, point, retain_graph=True)[0][0] for z in scores]
            slopes[coupled] = slopes[coupled] @ torch.linalg.pinv(torch.stack(rows))
        return slopes

    def scores_of_means(self) -> Tensor:
        """Each input's mean as a normal score, [1, dims]. A field is at its median."""
        return self.to_normal(self.nominal(), 1).nan_to_num(0.0, 0.0, 0.0)

    def to_normal(self, values: Mapping[str, Tensor], count: int) -> Tensor:
        """The scores [count, dims], with no dependence undone; 0 for a field or no value."""
        scores = [
            marginal.to_normal(values[name]).reshape(count, size)
            if name in values and name not in self.fields
            else torch.zeros(count, size, dtype=torch.float64, device=self.device)
            for (name, marginal), size in zip(self.marginals.items(), self._sizes, strict=True)
        ]
        return torch.cat(scores, 1)

    def nominal(self) -> dict[str, Tensor]:
        """One sample, at the means."""
        means = {
            name: centre(marginal, self.device).expand(1, *self._value_shape(name))
            for name, marginal in self.marginals.items()
        }
        return self._completed(means, 1)


def _score_of(marginal: Marginal, x: Tensor, z: Tensor) -> Tensor:
    """The normal score z of x, as the parameters move it. Within an atom it keeps its share."""
    if marginal.is_continuous:
        return marginal.to_normal(x)
    gap = _BESIDE * (x.abs() + marginal.std).detach()
    before, after = (torch.where(z < 0, *marginal.tails(at)).exp() for at in (x - gap, x + gap))
    share = ((normal_cdf(-z.abs()) - before) / (after - before)).detach().nan_to_num(0.0)
    tail = torch.lerp(before, after, share.clamp(0, 1))
    return -z.sign() * normal_quantile(tail.clamp(min=TINY))


def centre(marginal: Marginal, device: torch.device) -> Tensor:
    """The mean, or the median of a marginal that has no mean."""
    mean = marginal.mean.to(device)
    return (
        mean if unbatched(mean).isfinite().all() else marginal.from_normal(torch.zeros_like(mean))
    )
