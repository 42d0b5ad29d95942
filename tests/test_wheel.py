import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import rfpinn


def test_a_wheel_built_from_the_sdist_works_outside_the_checkout(python, root, tmp_path):
    built = python("-m", "build", "--no-isolation", "--outdir", "dist", root)
    assert built.code == 0, built.err
    venv.create("env")
    interpreter = tmp_path / "env/bin/python"
    installed = python(
        "-m",
        "pip",
        "--python",
        interpreter,
        "install",
        "--no-deps",
        "--no-index",
        *Path("dist").glob("*.whl"),
    )
    assert installed.code == 0, installed.err
    # The dependencies come from this environment, so that nothing is downloaded; its rfpinn does not.
    packages = tmp_path / f"env/lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"
    (packages / "dependencies.pth").write_text(sysconfig.get_paths()["purelib"])
    assert (packages / "rfpinn/py.typed").exists()

    def run(*arguments):
        clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run(
            [interpreter.with_name("rfpinn"), *arguments], capture_output=True, text=True, env=clean
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    beam = str(root / "examples/cantilever_beam.yaml")
    assert run("--version").split() == ["rfpinn", rfpinn.__version__]
    assert "poisson" in run("train", "--help")
    assert "w_xxxx" in run("check", beam)
    assert "2 of 2 jobs" in run("train", "-m", f"pde=poisson,{beam}", "output_dir=sweep")
    assert "3 points" in run("predict", "sweep/1", "--grid", "3", "--out", "w.csv")
    assert "converged" in run("report", "sweep")
