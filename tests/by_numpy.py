"""The tower's and the frame's failure probabilities, by textbook stiffness matrices in NumPy."""

import numpy as np
from scipy import stats
from torchrel.problems import frame, tower


def lognormal(mean, cov):
    return stats.lognorm(np.log1p(cov**2) ** 0.5, scale=mean / np.hypot(1, cov))


def heavier_gumbel(mean, cov, p):
    """Draws from a Gumbel three times as wide, and their weights."""
    scale = mean * cov * 6**0.5 / np.pi
    true, wide = (stats.gumbel_r(mean - np.euler_gamma * scale, k * scale) for k in (1, 3))
    x = wide.ppf(p)
    return x, true.pdf(x) / wide.pdf(x)


def tower_pf(A, power=17):
    p = stats.qmc.Sobol(4, seed=np.random.default_rng(1)).random_base2(power).T
    Px, Pz = stats.norm.ppf(p[0], 1, 0.1), stats.norm.ppf(p[1], 10, 1)
    Py, weights = heavier_gumbel(10, 0.12, p[2])
    E, area = lognormal(1e4, 0.05).ppf(p[3]), np.asarray(A)[tower.GROUP]

    nodes, stretch, lengths = np.array(tower.NODES, float), np.zeros((25, 10, 3)), np.zeros(25)
    for bar, (a, b) in enumerate(bar for bars in tower.GROUPS for bar in bars):
        lengths[bar] = np.linalg.norm(nodes[b] - nodes[a])
        stretch[bar, b] = (nodes[b] - nodes[a]) / lengths[bar]
        stretch[bar, a] = -stretch[bar, b]
    stretch, loads = stretch[:, :6].reshape(25, 18), np.zeros((18, len(E)))
    loads[[0, 1, 2, 4, 5, 6, 15]] = Px, -Py, -Pz, -Py, -Pz, 0.5 * Px, 0.6 * Px
    u = np.linalg.solve(stretch.T * (area / lengths) @ stretch, loads) / E
    stress = E * (stretch @ u) / lengths[:, None]

    buckles = (-stress >= 39.274 * E * (area / lengths**2)[:, None]).any(0)
    sways = (np.abs(u[[0, 1, 3, 4]]) >= 0.35).any(0)
    yields = lognormal(40, 0.07).cdf(np.abs(stress).max(0))
    return float((weights * np.where(buckles | sways, 1, yields)).mean())


def frame_pf(h, power=16):
    p = stats.qmc.Sobol(18, seed=np.random.default_rng(1)).random_base2(power).T
    (W, of_wind), (Q, of_live) = heavier_gumbel(25e3, 0.3, p[0]), heavier_gumbel(1e4, 0.25, p[1])
    q, E = stats.norm.ppf(p[2], 20e3, 2e3) + Q, lognormal(210e9, 0.04).ppf(p[3:])
    depth = np.asarray(h)[frame.GROUP]
    area = (2 * 0.55 * 0.04 + 0.92 * 0.025) * depth**2
    inertia = (0.55 - 0.525 * 0.92**3) / 12 * depth**4

    K, F, members = np.zeros((len(q), 36, 36)), np.zeros((len(q), 36)), []
    F[:, [9, 18, 27]] = np.c_[W, W, W / 2]
    for m, (a, b) in enumerate(frame.COLUMNS + frame.BEAMS):
        is_beam = a[1] == b[1]
        L, k = (6.0 if is_beam else 3.5), np.zeros((6, 6))
        k[np.ix_([0, 3], [0, 3])] = area[m] / L * np.array([[1, -1], [-1, 1]])
        bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
        arms = np.outer([1, L, 1, L], [1, L, 1, L])
        k[np.ix_([1, 2, 4, 5], [1, 2, 4, 5])] = inertia[m] / L**3 * arms * bending
        turn = np.kron(np.eye(2), np.eye(3) if is_beam else [[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
        dofs = np.r_[[3 * (3 * j + i) + d for i, j in (a, b) for d in range(3)]]
        fixed = np.outer(q * is_beam, [0, L / 2, L**2 / 12, 0, L / 2, -(L**2) / 12])
        K[:, dofs[:, None], dofs] += E[m, :, None, None] * (turn.T @ k @ turn)
        F[:, dofs] -= fixed
        members.append((k @ turn, dofs, fixed, L, q * is_beam))
    u = np.zeros_like(F)
    u[:, 9:] = np.linalg.solve(K[:, 9:, 9:], F[:, 9:, None])[..., 0]

    holds = (np.abs(np.diff(u[:, [0, 9, 18, 27]])) < 3.5 / 200).all(1).astype(float)
    for m, (k, dofs, fixed, L, load) in enumerate(members):
        N, V, M = (E[m, :, None] * u[:, dofs] @ k.T + fixed).T[:3]
        x = np.linspace(0, L, 11)[:, None]
        moment = np.abs(-M + V * x - load * x**2 / 2).max(0)
        holds *= lognormal(355e6, 0.07).sf(np.abs(N) / area[m] + moment * depth[m] / 2 / inertia[m])
    return float((of_wind * of_live * (1 - holds)).mean())
