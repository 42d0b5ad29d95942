import numpy as np
import pytest

import rfpinn

POINTS = np.random.default_rng(0).uniform(-1, 1, (12, 3))
GAPS = POINTS[:, None] - POINTS
KERNELS = {
    "gaussian": np.exp(-(0.8**2) * (GAPS**2).sum(axis=2) / 2),
    "laplace": np.exp(-0.8 * np.abs(GAPS).sum(axis=2)),
}


@pytest.mark.parametrize("kind", ["cosine", "fourier"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_each_feature_map_converges_to_its_kernel_as_one_over_root_n(kernel, kind):
    def error(count):
        maps = (
            rfpinn.feature_map(3, count, sigma=0.8, kernel=kernel, kind=kind, seed=seed)(POINTS)
            for seed in range(8)
        )
        return np.sqrt(np.mean([(z @ z.T - KERNELS[kernel]) ** 2 for z in maps]))

    assert error(20_000) < 0.01
    assert error(200) / error(20_000) == pytest.approx(10, rel=0.35)


@pytest.mark.parametrize(("features", "ridge"), [(40, 0.0), (6, 0.0), (6, 0.1), (40, 0.1)])
def test_regression_is_least_squares_min_norm_or_ridge(features, ridge):
    values, new = np.sin(POINTS.sum(axis=1)), POINTS[:4] / 2
    z = rfpinn.feature_map(3, features)
    matrix = z(POINTS)
    expected = (
        np.linalg.solve(matrix.T @ matrix + ridge * np.eye(features), matrix.T @ values)
        if ridge
        else np.linalg.pinv(matrix) @ values
    )
    assert rfpinn.regress(POINTS, values, features, ridge=ridge)(new) == pytest.approx(
        z(new) @ expected, abs=1e-9
    )
