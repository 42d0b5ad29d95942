# @package _global_
# This experiment repeats table 6 of Liao's paper, on the advection-diffusion problem.
# Rows without a paper_mse are not in the paper. They add a cross-validated ELM and a PINN finished by L-BFGS.
defaults:
  - override /pde: advection_diffusion

data: {interior: 1000, boundary: 100, initial: 200, sampling: sobol}
tol: null
rows:
  rf_adam: model.sigma=1 model.features=100 solver=adam solver.lr=0.3 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=600 paper_mse=4.82e-4
  pinn_adam: model=pinn solver=adam solver.lr=0.01 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1000 paper_mse=4.64e-4
  elm_adam: model=elm model.features=100 model.range=0.05 model.bias=false solver=adam solver.lr=1 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1000 paper_mse=9.76e-3
  rf_ls: model.sigma=1 model.features=100 paper_mse=3.38e-2
  elm_ls: model=elm model.features=100 model.range=0.05 model.bias=false paper_mse=3.53e-2
  elm_cv_ls: model=elm model.features=100
  pinn_adam_lbfgs: model=pinn solver=adam_lbfgs solver.adam_share=0.8 solver.beta2=0.99 solver.boundary_weight=3 trainer.max_epochs=1250
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      row: rf_adam,pinn_adam,elm_adam,rf_ls,elm_ls,elm_cv_ls,pinn_adam_lbfgs
