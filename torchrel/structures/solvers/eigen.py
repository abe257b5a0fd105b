"""The largest eigenvalues μ of A φ = μ K φ, with first and second derivatives.

With the mass for A, μ is 1/ω². With the stress stiffness's negative, it is 1 over a buckling
factor. The pairs are found with no graph, and perturbation theory gives their derivatives. Repeated
eigenvalues have none of their own, so each gets that of their mean, which does not depend on the
eigenvectors that happen to be found (Seyranian, Lund and Olhoff 1994).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import whole_number
from torchrel.errors import InputError, PrecisionError
from torchrel.footprint import note_slow_samples, note_values
from torchrel.structures.solvers.assembly import Assembly, Term, batch_of
from torchrel.structures.solvers.iterative import Operator, conjugate_gradients
from torchrel.structures.solvers.sparse import SparseSystem

_DENSE = 400  # unknowns, up to which all the pairs are found at once
_SLOW = 60  # and from which that takes about a millisecond
_REPEATED = 1e-8  # the relative gap within which eigenvalues are one
_SPARE = 3  # pairs beyond those wanted, which speed the search and complete a repeated one
_NONE = 1e-9  # of the largest in size: an eigenvalue this small is rounding
_TOLERANCE = 1e-6  # of a vector; its eigenvalue has the square of that
_INDEPENDENT = 1e-13
_MOST_ITERATIONS = 500

Matrix = tuple[Sequence[Term], Tensor | None]
"""Terms, and a diagonal [..., degrees of freedom]. A term's matrices may be a batch too."""


def largest_eigenvalues(
    system: SparseSystem, stiffness: Matrix, other: Matrix, count: int
) -> Tensor:
    """[..., count], largest first; 0 where there is no positive one."""
    size = system.pattern.size
    if whole_number(count, "count") > size:
        raise InputError(f"count must be at most the {size} free degrees of freedom, not {count}")
    shapes = [matrix.shape[:-3] for terms, _ in (stiffness, other) for _, matrix in terms]
    batch = np.broadcast_shapes(batch_of(*stiffness), batch_of(*other), *shapes)
    k, a = (
        Assembly.of(system.pattern, _flattened(terms, batch), system.on_unknowns(diagonal), batch)
        for terms, diagonal in (stiffness, other)
    )
    if batch and size >= _SLOW:
        note_slow_samples()
    if size <= _DENSE:
        note_values(size**2 if batch else 0)
        values = _of_dense(k.dense(), a.dense(), count)
    else:
        note_values(count * system.pattern.unknowns.size if batch else 0)
        each = [_of_sparse(system, _one(k, n), _one(a, n), count) for n in range(len(k))]
        values = torch.stack(each)
    return values.reshape(*batch, count)


def frequencies_of(values: Tensor) -> Tensor:
    """In cycles for each unit of time."""
    return reciprocal(values).sqrt() / (2 * torch.pi)


def reciprocal(values: Tensor) -> Tensor:
    """∞ for 0, with a gradient of 0 there."""
    return torch.where(values == 0, torch.inf, 1 / torch.where(values == 0, 1.0, values))


def _flattened(terms: Sequence[Term], batch: tuple[int, ...]) -> list[Term]:
    return [
        (scale, matrix.expand(*batch, -1, -1, -1).flatten(0, -4) if matrix.dim() > 3 else matrix)
        for scale, matrix in terms
    ]


def _one(assembly: Assembly, sample: int) -> Assembly:
    matrices = tuple(matrix[sample] if matrix.dim() > 3 else matrix for matrix in assembly.matrices)
    one = assembly[sample : sample + 1]
    return Assembly(one.pattern, one.scales, matrices, one.diagonal)


def _of_dense(k: Tensor, a: Tensor, count: int) -> Tensor:
    """A sample whose stiffness is not positive definite gives NaN."""
    factor, failed_at = torch.linalg.cholesky_ex(k.detach())
    is_sound = ((failed_at == 0) & (k + a).detach().sum((1, 2)).isfinite())[:, None, None]
    eye = torch.eye(k.shape[-1], dtype=k.dtype, device=k.device)
    inverse = torch.linalg.solve_triangular(torch.where(is_sound, factor, eye), eye, upper=False)
    reduced = inverse @ torch.where(is_sound, a.detach(), eye) @ inverse.mT
    if k.requires_grad or a.requires_grad:
        every, vectors = (part.flip(-1) for part in torch.linalg.eigh(reduced))
        shapes = inverse.mT @ vectors
        wanted = shapes[..., : count + _SPARE]
        of_k, of_a = (torch.where(is_sound, _change(matrix), 0.0) @ wanted for matrix in (k, a))
        values = _perturbed(every, shapes, of_k, of_a)
    else:
        values = every = torch.linalg.eigvalsh(reduced).flip(-1)
    values = _positive(values[:, :count], every.abs().amax(1, keepdim=True))
    return torch.where(is_sound[:, 0], values, torch.nan)


def _change(value: Tensor) -> Tensor:
    """Zero, with the value's derivatives."""
    return value - value.detach()


def _positive(values: Tensor, size: Tensor) -> Tensor:
    return torch.where(values > _NONE * size, values, 0.0)


def _perturbed(
    values: Tensor, shapes: Tensor, of_k: Tensor, of_a: Tensor, more: Tensor | float = 0.0
) -> Tensor:
    """The first eigenvalues to second order, from ΔK φ and ΔA φ for each of them.

    The `shapes` are K-orthonormal. `more` is the second-order part of those that are not given.
    """
    count = of_k.shape[-1]
    first = values[..., :count]
    couplings = shapes.mT @ (of_a - of_k * first[..., None, :])
    stiffening = (shapes[..., :count] * of_k).sum(-2)
    gaps = first[..., None, :] - values[..., None]
    is_same = gaps.abs() <= _REPEATED * first[..., None, :].abs()
    second = (couplings**2 * torch.where(is_same, 0.0, 1 / gaps)).sum(-2) + more
    changes = couplings.diagonal(dim1=-2, dim2=-1) * (1 - stiffening) + second
    clusters = is_same[..., :count, :].to(changes)
    return first + (changes[..., None] * clusters).sum(-2) / clusters.sum(-2)


def _of_sparse(system: SparseSystem, k: Assembly, a: Assembly, count: int) -> Tensor:
    if not (k.is_finite and a.is_finite):
        return k.scales[0].new_full((count,), torch.nan)
    with torch.no_grad():
        solver = system.preconditioner(k)

        def precondition(columns: Tensor) -> Tensor:
            return solver(columns.T).T

        values, shapes, size = _searched(k, a, precondition, count)
    of_k = k.times(shapes)
    of_a = a.times(shapes)
    if not (of_k.requires_grad or of_a.requires_grad):
        return _positive(values[:count], size)
    pushed = of_k.detach()

    def resolvent(loads: Tensor) -> Tensor:
        """(μK - A)⁻¹ on the other eigenvectors, where it is positive definite."""
        if not loads.any():  # as it is for a first derivative
            return torch.zeros_like(loads)

        def deflated(residuals: Tensor) -> Tensor:
            u = precondition(residuals - pushed @ (shapes.T @ residuals))
            return u - shapes @ (pushed.T @ u)

        def shifted(u: Tensor) -> Tensor:
            return k.times(u) * values - a.times(u)

        return conjugate_gradients(shifted, deflated, loads, _TOLERANCE, _MOST_ITERATIONS)

    residuals = _change(of_a) - _change(of_k) * values
    more = (residuals * _Symmetric.apply(resolvent, residuals)).sum(0)
    return _positive(_perturbed(values, shapes, _change(of_k), _change(of_a), more)[:count], size)


class _Symmetric(torch.autograd.Function):
    """A linear map that is its own transpose."""

    @staticmethod
    def forward(ctx: Any, operator: Operator, columns: Tensor) -> Tensor:
        ctx.operator = operator
        ctx.is_twice_differentiable = True
        return operator(columns)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, _Symmetric.apply(ctx.operator, grad)


def _searched(
    k: Assembly, a: Assembly, precondition: Operator, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """By LOBPCG (Knyazev 2001): the pairs, with all of a repeated last one, and the largest |μ|."""
    like = k.scales[0]
    width = count + _SPARE
    start = torch.from_numpy(np.random.default_rng(0).normal(size=(k.pattern.size, width)))
    basis = precondition(a.times(start.to(like)))
    size = like.new_zeros(())
    if not basis.any():
        return like.new_zeros(count), basis[:, :count], size
    kept = 0
    for _ in range(_MOST_ITERATIONS):
        basis = basis / basis.norm(dim=0).clamp(min=torch.finfo(like.dtype).tiny)
        of_k = k.times(basis)
        of_a = a.times(basis)
        values, mix = _ritz(basis.T @ of_k, basis.T @ of_a)
        size = size.maximum(values.abs().max())
        values = torch.nn.functional.pad(values, (0, width))[:width]
        mix = torch.nn.functional.pad(mix, (0, width))[:, :width]
        shapes = basis @ mix
        residuals = of_a @ mix - of_k @ mix * values
        steps = precondition(residuals)
        errors = (steps * residuals).sum(0).abs().sqrt()
        needed = max(int((values > values[count - 1] * (1 - _REPEATED)).sum()), count)
        if (errors[:needed] <= _TOLERANCE * values[:needed].abs() + _NONE * size).all():
            return values[:needed], shapes[:, :needed], size
        last_steps = [basis[:, kept:] @ mix[kept:]] if kept else []
        basis = torch.cat([shapes, steps, *last_steps], 1)
        kept = width
    if values[0] <= _NONE * size:  # as in tension, where the eigenvalues crowd just under 0
        return values[:count], shapes[:, :count], size
    raise PrecisionError(
        f"the first {count} eigenvalues did not converge, as too many lie close together; ask for "
        "a smaller count"
    )


def _ritz(k: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """The pairs of a small problem, largest first, whose K may be singular."""
    scales = torch.where(k.diagonal() > 0, k.diagonal().rsqrt(), 0.0)
    sizes, axes = torch.linalg.eigh(k * scales * scales[:, None])
    is_kept = sizes > _INDEPENDENT * sizes[-1]
    whitening = scales[:, None] * axes[:, is_kept] / sizes[is_kept].sqrt()
    values, vectors = torch.linalg.eigh(whitening.T @ a @ whitening)
    return values.flip(0), whitening @ vectors.flip(1)
