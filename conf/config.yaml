defaults:
  - _self_
  - pde: poisson
  - solver: gauss_newton
  - model: rf
  - data: default
  - trainer: default
  - logger: wandb
  - callbacks: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

dim: null         # for problems that have a dim
tol: auto         # 1e-5 under gauss_newton, otherwise null: run the given budget
method: auto      # or features, lowrank, elements; a named method never hands over to another
time_limit: auto  # seconds; 300 when tol is set
seed: 0
threads: null     # for BLAS and torch; null leaves them as they are

name: null        # of the run, in W&B and in job.json; null makes one from the settings
output_dir: null  # null is a new folder under outputs/
overwrite: false  # replace a run that is already there
resume: false     # skip a finished run in output_dir; continue an unfinished one, or one given more time or epochs
ckpt_path: null   # continue from this checkpoint
checkpoint_seconds: 20
plots: true

# An experiment may list `rows`, each a line of overrides, and sweep over `row`.
row: null
rows: {}
paper_mse: null   # shown beside the result in reports
study: null       # features or points: the convergence plot that the run belongs to

hydra:
  # rfpinn makes the run's folder itself, so that it can refuse one that is taken.
  run: {dir: .}
  sweep: {dir: "${output_dir}", subdir: "${hydra.job.num}"}
  output_subdir: null
  job: {name: rfpinn, chdir: false}
  callbacks:
    sweep: {_target_: rfpinn.cli.sweep.SweepGuard}
