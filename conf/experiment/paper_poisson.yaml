# @package _global_
# This experiment repeats table 4 of Liao's paper, on the nonlinear Poisson problem.
# The paper gives no sigma, so sigma is cross-validated.
# Rows without a paper_mse are not in the paper. They add a cross-validated ELM and a PINN finished by L-BFGS.
defaults:
  - override /pde: poisson

data: {interior: 900, boundary: 124, sampling: sobol}
tol: null
rows:
  rf_adam_d2: dim=2 model.kernel=gaussian model.features=500 solver=adam solver.lr=0.1 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1000 paper_mse=3.19e-3
  pinn_adam_d2: dim=2 model=pinn solver=adam solver.lr=0.01 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=2000 paper_mse=5.28e-3
  elm_adam_d2: dim=2 model=elm model.features=500 model.range=0.05 model.bias=false solver=adam solver.lr=1 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=2000 paper_mse=3.21e-2
  rf_ls_d2: dim=2 model.kernel=gaussian model.features=500 paper_mse=6.39e-5
  elm_ls_d2: dim=2 model=elm model.features=500 model.range=0.05 model.bias=false paper_mse=1.22e-4
  elm_cv_ls_d2: dim=2 model=elm model.features=500
  pinn_adam_lbfgs_d2: dim=2 model=pinn solver=adam_lbfgs solver.adam_share=0.8 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1250
  rf_adam_d4: dim=4 model.kernel=gaussian model.features=500 solver=adam solver.lr=0.1 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1000 paper_mse=6.51e-3
  pinn_adam_d4: dim=4 model=pinn solver=adam solver.lr=0.01 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=2000 paper_mse=4.27e-3
  elm_adam_d4: dim=4 model=elm model.features=500 model.range=0.05 model.bias=false solver=adam solver.lr=1 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1000 paper_mse=3.00e-2
  rf_ls_d4: dim=4 model.kernel=gaussian model.features=500 paper_mse=1.92e-4
  elm_ls_d4: dim=4 model=elm model.features=500 model.range=0.05 model.bias=false paper_mse=1.12e-3
  elm_cv_ls_d4: dim=4 model=elm model.features=500
  pinn_adam_lbfgs_d4: dim=4 model=pinn solver=adam_lbfgs solver.adam_share=0.8 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1250
  rf_adam_d8: dim=8 model.kernel=gaussian model.features=100 solver=adam solver.lr=0.1 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1500 paper_mse=8.43e-3
  pinn_adam_d8: dim=8 model=pinn solver=adam solver.lr=0.01 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=2000 paper_mse=9.91e-3
  elm_adam_d8: dim=8 model=elm model.features=100 model.range=0.05 model.bias=false solver=adam solver.lr=1 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1000 paper_mse=2.93e-2
  rf_ls_d8: dim=8 model.kernel=gaussian model.features=500 paper_mse=7.35e-4
  elm_ls_d8: dim=8 model=elm model.features=500 model.range=0.05 model.bias=false paper_mse=1.25e-3
  elm_cv_ls_d8: dim=8 model=elm model.features=500
  pinn_adam_lbfgs_d8: dim=8 model=pinn solver=adam_lbfgs solver.adam_share=0.8 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1250
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      row: rf_adam_d2,pinn_adam_d2,elm_adam_d2,rf_ls_d2,elm_ls_d2,elm_cv_ls_d2,pinn_adam_lbfgs_d2,
        rf_adam_d4,pinn_adam_d4,elm_adam_d4,rf_ls_d4,elm_ls_d4,elm_cv_ls_d4,pinn_adam_lbfgs_d4,
        rf_adam_d8,pinn_adam_d8,elm_adam_d8,rf_ls_d8,elm_ls_d8,elm_cv_ls_d8,pinn_adam_lbfgs_d8
