"""Solutions that vary along each of many coordinates."""

import numpy as np
import pytest
from lightning.pytorch import Trainer

import rfpinn
from benchmarks.problems import chain_spec
from rfpinn.training import LBFGS, Adam, CollocationData, GradientModule

SINES = {
    "equations": "-lap(u) = dim*pi^2*prod(sin(pi*x))",
    "conditions": "u = 0 on boundary",
    "exact": "prod(sin(pi*x))",
    "on": "x",
}
PAIRS = "sum(x*(1 - x)) + x1*x2^2 - x3*x5"


def manufactured(make, exact, dim, condition="u = g", **keys):
    return make(
        "u^3 - lap(u) = g^3 - lap(g)",
        f"{condition} on boundary",
        on="x",
        dim=dim,
        define={"g": exact},
        exact="g",
        **keys,
    )


def assert_honest(result, method):
    assert method in result.settings["method"]
    assert result.estimated_error / 30 < result.rel_l2_centered < min(result.tol, 3 * result.estimated_error)


def test_a_product_whose_square_lies_in_a_millionth_of_the_volume(make):
    solution = rfpinn.solve(make(**SINES, dim=40), 1e-4)
    assert solution.result.settings["rank"] == 1
    assert solution(x=np.full(40, 0.5)) == pytest.approx(1, rel=1e-3)


def test_a_narrow_peak_on_top_of_a_polynomial_is_resolved(make):
    # The square of the peak lies in (pi/24)^5 = 4e-5 of the volume.
    define = {"g": "sum(x^2) + 3e3*exp(-12*sum((x - 0.4)^2))"}
    solution = rfpinn.solve(make("lap(u) = lap(g)", "u = g on boundary", on="x", dim=10, define=define), 1e-3)
    rng = np.random.default_rng(0)
    in_the_peak = np.clip(rng.normal(0.4, 48**-0.5, (2000, 10)), 0, 1)
    for x in (in_the_peak, rng.random((2000, 10))):
        exact = (x**2).sum(axis=1) + 3e3 * np.exp(-12 * ((x - 0.4) ** 2).sum(axis=1))
        assert np.sqrt(np.mean((solution(x=x) - exact) ** 2)) < 1e-3 * exact.std()


@pytest.mark.xfail(raises=rfpinn.NotConverged, strict=True, reason="the search stalls at a constant")
def test_a_peak_that_no_even_point_meets_is_resolved_in_a_nonlinear_equation(make):
    """Giving up is a known limit of the solver. Claiming a solution without the peak fails the test."""
    problem = manufactured(make, "sum(x^2) + 3e3*exp(-30*sum((x - 0.4)^2))", 14)
    try:
        solution = rfpinn.solve(problem, 1e-3, time_limit=15)
    except rfpinn.NotConverged as short:
        assert short.solution.result.cause in ("stalled", "time_limit")
        raise
    assert solution(x=np.full(14, 0.4)) == pytest.approx(3e3, rel=0.05)


def test_pairs_in_a_ball():
    assert_honest(rfpinn.solve(rfpinn.Problem(**chain_spec(12)), 3e-3).result, "sparse")


def test_a_radial_solution_under_a_flux_condition(make):
    assert_honest(
        rfpinn.solve(manufactured(make, "1/(2 + sum((2*x - 1)^2))", 7, "dn(u) + u = dn(g) + g"), 1e-3).result,
        "radial",
    )


def test_a_product_and_pairs_are_combined(make):
    result = rfpinn.solve(manufactured(make, "3*prod(sin(2*x + 1)) + x1*x2 + x7^2", 12), 1e-3).result
    assert_honest(result, "products")
    assert "sparse" in result.settings["method"]


def test_diffusion_between_insulated_walls(root):
    problem = rfpinn.Problem.from_file(root / "examples/many_walls.yaml", dim=6)
    assert_honest(rfpinn.solve(problem, 1e-3).result, "products")


def test_a_family_of_many_parameters(make):
    vary = {f"p{index}": [0, 1] for index in range(6)}
    define = {"m": "1 + p0 + p1/2 + p2*p3/4"}
    problem = make(
        "u_xx = m^2*u",
        ["u(0) = 1", "u(1) = p4*p5"],
        on="x",
        vary=vary,
        define=define,
        exact="(sinh(m*(1 - x)) + p4*p5*sinh(m*x))/sinh(m)",
    )
    assert_honest(rfpinn.solve(problem, 1e-3).result, "sparse")


def test_two_fields_share_a_solve(make):
    equations = ["-lap(u) + v = -lap(g) + h", "-lap(v) - u = -lap(h) - g"]
    define = {"g": "prod(cos(x))", "h": f"1000*({PAIRS})"}
    problem = make(
        equations,
        ["u = g on boundary", "v = h on boundary"],
        on="x",
        dim=5,
        fields="u v",
        define=define,
        exact={"u": "g", "v": "h"},
    )
    assert rfpinn.solve(problem, 1e-3).result.rel_l2_centered < 1e-3


def test_without_a_structure_it_stops_early_and_says_so(make):
    with pytest.raises(rfpinn.NotConverged, match="varies along many coordinates at once") as short:
        rfpinn.solve(manufactured(make, "sin(9*sum(x^2) + 30*x1*x5*x7)", 8), 1e-3, time_limit=600)
    assert short.value.solution.result.cause == "stalled"


@pytest.mark.parametrize("model", [rfpinn.Products(), rfpinn.SparsePolynomials()], ids=lambda each: each.name)
@pytest.mark.parametrize("condition", ["dn(u) = 0 on boundary", "u = 0 on x1 = 0 or x1 = 1"])
def test_too_few_conditions_are_seen(make, model, condition):
    with pytest.raises(rfpinn.NotConverged) as short:
        rfpinn.solve(make("-lap(u) = cos(pi*x1)", condition, on="x", dim=30), 1e-2, model=model)
    assert short.value.solution.result.cause == "not_unique"


def test_settings_bound_the_search(make):
    with pytest.raises(rfpinn.NotConverged, match="model.degree as given") as short:
        rfpinn.solve(make(**SINES, dim=5), 1e-6, model=rfpinn.Products(degree=4))
    assert short.value.solution.result.settings["degree"] <= 4


@pytest.mark.parametrize(
    "model", [rfpinn.Products(1, 12), rfpinn.SparsePolynomials(2, 3)], ids=lambda each: each.name
)
def test_a_given_size_is_fitted_saved_and_differentiated(make, model):
    problem = manufactured(make, "prod(1 + sin(x))" if model.name == "products" else PAIRS, 5)
    rfpinn.solve(problem, None, model=model).save("s.safetensors")
    solution, x = rfpinn.load("s.safetensors"), np.random.default_rng(0).random((9, 5))
    assert solution.evaluate("u_x1x2", x=x) == pytest.approx(solution.evaluate("dx1(dx2(g))", x=x), rel=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("model", "solver", "epochs", "error"),
    [(rfpinn.Products(1, 4), LBFGS(), 20, 0.02), (rfpinn.SparsePolynomials(1, 2), Adam(lr=0.05), 150, 0.05)],
    ids=["products", "sparse"],
)
def test_gradient_solvers_train_them(make, model, solver, epochs, error):
    problem = make(**SINES, dim=4)
    module = GradientModule(problem, model, solver)
    Trainer(max_epochs=epochs, logger=False, enable_checkpointing=False).fit(
        module, datamodule=CollocationData(problem)
    )
    module.solution().save("s.safetensors")
    assert rfpinn.load("s.safetensors").result.rel_l2 < error


def test_models_are_swept_by_name_and_a_search_resumes_exactly(train, root):
    arguments = f"pde={root}/benchmarks/files/product_8d.yaml", "dim=5", "tol=1e-3"
    assert train("-m", *arguments, "model=products,sparse", "output_dir=sweep").code == 0
    assert [rfpinn.load(f"sweep/{index}").result.settings["model"] for index in (0, 1)] == [
        "products",
        "sparse",
    ]
    assert train(*arguments, "output_dir=whole").code == 0
    assert train(*arguments, "output_dir=parts", "trainer.max_steps=4").code == 3
    assert train(*arguments, "output_dir=parts", "resume=true", "trainer.max_steps=99").code == 0
    assert rfpinn.load("parts").result.rel_l2 == pytest.approx(rfpinn.load("whole").result.rel_l2, rel=1e-6)
