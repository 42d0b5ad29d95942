"""`rfpinn train`: the Hydra application."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from rfpinn.cli import exits
from rfpinn.cli.groups import CONF, GROUPS, options
from rfpinn.errors import InputError

_HELP = """usage: rfpinn train [-m] KEY=VALUE...

Solve a problem. With -m, values separated by commas are swept.

  rfpinn train model=rf pde=poisson dim=8
  rfpinn train pde=my/problem.yaml tol=1e-8
  rfpinn train -m pde=elliptic model=rf,elm seed=0,1,2

  model=       {model}; settings such as model.features=600
  pde=         {pde}, or the path of a problem file
               pde.parameters.a=10 sets a parameter, and dim=8 the dimension
  solver=      {solver}
  tol=         relative L2 error wanted (default 1e-5); null runs the given budget
  time_limit=  seconds (default 300)
  data.interior=, data.boundary=, data.initial=  numbers of points
  logger=      {logger}
  callbacks=   {callbacks}; several as [a,b]
  experiment=  {experiment}
  seed=, name=, output_dir=, overwrite=true, resume=true, ckpt_path=, trainer.*=

--cfg job prints every key, and --hydra-help lists Hydra's own flags.
Exit codes: 0 done, 1 failed, 2 bad input, 3 tol not reached, 130 and 143 interrupted."""


def run(argv: Sequence[str]) -> int:
    if "-h" in argv or "--help" in argv:
        print(_HELP.format(**{group: ", ".join(options(group)) for group in GROUPS}))
        return exits.DONE
    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    from rfpinn.cli.overrides import explain, prepare
    from rfpinn.cli.settings import defaults
    from rfpinn.cli.task import task

    saved_arguments, saved_setting = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [
        "rfpinn train",
        *prepare(argv, {group: options(group) for group in GROUPS}, defaults().keys() - GROUPS),
    ]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors, which we then word
    try:
        hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error, CONF)) from None
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else exits.FAILED
    finally:
        sys.argv = saved_arguments
        os.environ.pop("HYDRA_FULL_ERROR")
        os.environ.update({"HYDRA_FULL_ERROR": saved_setting} if saved_setting else {})
    return exits.DONE
