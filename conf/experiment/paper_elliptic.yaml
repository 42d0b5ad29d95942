# @package _global_
# This experiment repeats table 2 of Liao's paper, on the nonlinear elliptic problem.
# Rows without a paper_mse are not in the paper. They add a cross-validated ELM and a PINN finished by L-BFGS.
defaults:
  - override /pde: elliptic

data: {interior: 900, boundary: 124, sampling: sobol}
tol: null
rows:
  rf_adam: model.sigma=10 model.features=1000 solver=adam solver.lr=0.1 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1000 paper_mse=6.71e-5
  pinn_adam: model=pinn solver=adam solver.lr=0.01 solver.beta2=0.99 solver.boundary_weight=1 trainer.max_epochs=1000 paper_mse=1.23
  pinn_adam_long: model=pinn solver=adam solver.lr=0.01 solver.beta2=0.99 solver.boundary_weight=1 trainer.max_epochs=10000 paper_mse=1.35e-2
  elm_adam: model=elm model.features=1000 model.range=0.05 model.bias=false solver=adam solver.lr=1 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1000 paper_mse=1.22
  rf_ls: model.sigma=10 model.features=1000 paper_mse=2.59e-6
  elm_ls: model=elm model.features=1000 model.range=0.05 model.bias=false paper_mse=5.39e-3
  elm_cv_ls: model=elm model.features=1000
  pinn_adam_lbfgs: model=pinn solver=adam_lbfgs solver.adam_share=0.8 solver.beta2=0.99 solver.boundary_weight=1 trainer.max_epochs=1250
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      row: rf_adam,pinn_adam,pinn_adam_long,elm_adam,rf_ls,elm_ls,elm_cv_ls,pinn_adam_lbfgs
