"""What the writer and the readers of a run's folder agree on."""

RESULT, JOB = "result.json", "job.json"
HOUSEKEEPING = (
    "name",
    "output_dir",
    "overwrite",
    "resume",
    "ckpt_path",
    "checkpoint_seconds",
    "logger",
    "plots",
    "threads",
)
"""Config keys that do not make a run another run."""
