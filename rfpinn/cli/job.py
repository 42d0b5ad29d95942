"""A composed config: the objects that it describes, checked before anything heavy is imported."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rfpinn.cli import exits
from rfpinn.cli.folder import CHECKPOINT, RunFolder
from rfpinn.cli.objects import AUTO, instantiate, target_of
from rfpinn.cli.overrides import file_entries
from rfpinn.errors import InputError, require_count, require_flag, require_positive
from rfpinn.files import read_json
from rfpinn.reports.layout import JOB, RESULT

if TYPE_CHECKING:
    from rfpinn.problem.problem import Problem


def _overlay(written: Any, untouched: Any, composed: Any) -> Any:
    """What the file wrote, which knows its lines, except where the command line changed it."""
    if composed == untouched:
        return written
    if isinstance(written, dict) and isinstance(composed, dict):
        keys = {key: key for key in composed} | {key: key for key in written}
        return {
            keys[key]: _overlay(written.get(key), untouched.get(key), value)
            for key, value in composed.items()
        }
    return composed


def _require_method_of_descent(method: Any, model: Any) -> None:
    """Refuse a `method` other than the one that the model stands for, since a gradient solver only trains the model."""
    from rfpinn.models.model import FeatureModel
    from rfpinn.models.structured.settings import StructuredModel

    trained = {"features": FeatureModel, "lowrank": StructuredModel}
    if method != AUTO and not isinstance(model, trained.get(str(method), ())):
        raise InputError(
            f"a gradient solver trains the model that it is given, so it cannot honour method={method}; "
            "use solver=gauss_newton, or leave method on auto"
        )


class Job:
    def __init__(self, config: dict[str, Any], choices: Mapping[str, str], record: dict[str, Any]) -> None:
        self.config, self.choices, self.record = config, choices, record
        shown = [
            each
            for each in record["overrides"]
            if each.startswith(("dim=", "pde.", "model.", "solver.", "data.", "tol=", "method="))
        ]
        parts = [
            choices["pde"],
            *([config["row"]] if config["row"] else [choices["model"], choices["solver"]]),
        ]
        self.name = str(config["name"] or "") or " ".join(
            [*parts, *(each.replace("pde.parameters.", "") for each in shown), f"seed={config['seed']}"]
        )
        record |= {
            "name": self.name,
            **choices,
            **{key: config[key] for key in ("seed", "row", "study", "paper_mse")},
        }

    def _check(self) -> None:
        config = self.config
        for node in config.values():
            if isinstance(node, dict) and "_error_" in node:
                raise InputError(str(node["_error_"]))
        self.is_descent = config["solver"].get("_target_") is not None
        if not self.is_descent:
            instantiate("solver", config["solver"])
        self.tol = (None if self.is_descent else 1e-5) if config["tol"] == AUTO else config["tol"]
        self.time_limit = (
            (None if self.tol is None else 300.0) if config["time_limit"] == AUTO else config["time_limit"]
        )
        require_positive("tol", self.tol)
        require_positive("time_limit", self.time_limit)
        require_positive("checkpoint_seconds", config["checkpoint_seconds"], zero=True, optional=False)
        require_count("seed", config["seed"], least=0, optional=False)
        for key in ("dim", "threads"):
            require_count(key, config[key])
        for key in ("overwrite", "resume", "plots"):
            require_flag(key, config[key])
        for key, least in (
            ("max_epochs", -1),
            ("max_steps", -1),
            ("log_every_n_steps", 1),
            ("check_val_every_n_epoch", 1),
        ):
            if config["trainer"].get(key, AUTO) != AUTO:
                require_count(f"trainer.{key}", config["trainer"][key], least)
        for key in ("interior", "boundary", "initial", "batch_size", "resample_every"):
            if config["data"][key] != AUTO:
                require_count(f"data.{key}", config["data"][key])
        if not self.is_descent and (config["data"]["batch_size"] or config["data"]["resample_every"]):
            raise InputError(
                "data.batch_size and data.resample_every are for gradient solvers, and solver=gauss_newton uses every point in each step"
            )

    def _problem(self) -> Problem:
        from rfpinn.problem.problem import from_spec

        spec, folder = dict(self.config["pde"]), Path()
        if "_file_" in spec:
            path = Path(spec.pop("_file_"))
            # A saved config holds the whole problem, and may outlive its file.
            spec, folder = _overlay(*file_entries(path), spec) if path.exists() else spec, path.parent
        return from_spec(spec, folder, self.config["dim"])

    def _model(self) -> Any:
        node = self.config["model"]
        if node.get("_target_") is None:
            raise InputError("name your module's class, as in model._target_=my_networks.Net")
        from rfpinn.models.model import Model

        target = target_of("model", node)
        if isinstance(target, type) and issubclass(target, Model):
            return instantiate("model", node, target)
        import torch

        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.config["seed"])
            sizes = {"inputs": self.problem.region.dim, "outputs": len(self.problem.fields)}
            return instantiate("model", node, target, sizes)

    def prepare(self, folder: RunFolder) -> int | None:
        """Read the problem and claim the folder. If the run there is already finished, return its exit code."""
        self._check()
        config = self.config
        self.problem = self._problem()
        self.model = self._model()
        if not self.is_descent:
            from rfpinn.models.model import require_gauss_newton

            require_gauss_newton(self.model)
        else:
            _require_method_of_descent(config["method"], self.model)
        folder.lock()
        folder.require_free(config)
        self.checkpoint = config["ckpt_path"] and Path(config["ckpt_path"])
        if self.checkpoint and self.checkpoint.is_dir():
            self.checkpoint /= CHECKPOINT
        if config["resume"] and not config["overwrite"]:
            code = read_json(folder.path / JOB).get("exit_code")
            if (
                code in (exits.DONE, exits.SHORT_OF_TOL)
                and (folder.path / RESULT).exists()
                and not folder.is_extended_by(config)
            ):
                print(f"already finished: {folder.path}", flush=True)
                return int(code)
            self.checkpoint = self.checkpoint or (
                folder.path / CHECKPOINT if (folder.path / CHECKPOINT).exists() else None
            )
        return None
