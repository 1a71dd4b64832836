"""The kernel beside the same square-root filter as a plain NumPy loop: IOUP, q = 3, two components, 256 thetas."""

import numpy as np
from timing import best_seconds

from filters import IOUP, problems, solve

STEPS, H, THETAS = 1000, 0.01, np.linspace(-5, -0.1, 256)


def field(x: np.ndarray) -> np.ndarray:
    return np.array([2 * (x[0] - x[0] * x[1]), -(x[1] - x[0] * x[1])])


def plain_filter(theta: float) -> tuple[np.ndarray, np.ndarray]:
    """The paper's filter. Both components share one covariance, as they do in the kernel."""
    A, Q = IOUP(3, theta).discretize(H)
    Q_factor, factor, m = np.linalg.cholesky(Q), np.diag([0.0, 1, 1, 1]), np.zeros((4, 2))
    m[0] = 1, 3
    m[1] = field(m[0])
    means, stds = [m[0]], [0.0]
    for _ in range(STEPS):
        m = A @ m
        factor = np.linalg.qr(np.hstack([A @ factor, Q_factor]).T, mode="r").T
        K = factor @ factor[1] / (factor[1] @ factor[1])
        m = m + np.outer(K, field(m[0]) - m[1])
        factor = factor - np.outer(K, factor[1])
        means.append(m[0])
        stds.append(np.linalg.norm(factor[0]))
    return np.array(means), np.array(stds)


def main() -> None:
    problem = problems.get("detest_b1").replace(t_span=(0, STEPS * H))
    options = {"init": "zero", "calibration": "none"}
    posterior = solve(problem, IOUP(3, THETAS), H, **options)
    mean, std = plain_filter(THETAS[0])
    np.testing.assert_allclose(posterior.mean[0], mean, rtol=1e-9)
    np.testing.assert_allclose(posterior.std[0, :, 0], std, rtol=1e-6)

    ours = best_seconds(lambda: solve(problem, IOUP(3, THETAS), H, **options), 20)
    plain = best_seconds(lambda: [plain_filter(theta) for theta in THETAS], 1)
    per_step = 1e9 / STEPS / len(THETAS)
    print(f"NumPy loop {plain * per_step:,.0f} ns, solve {ours * per_step:.1f} ns per cell and step")
    print(f"ratio {plain / ours:,.0f}× (target 200×)")


if __name__ == "__main__":
    main()
