# @package _global_
# This experiment repeats the eight convergence plots of Liao's paper. They show the error of random features,
# fitted by least squares, against the number of points and the number of features. Each row runs with 10 seeds.
data: {sampling: sobol}
plots: false
tol: null
rows:
  elliptic_m400: pde=elliptic model.sigma=10 study=points model.features=100 data.interior=400 data.boundary=84
  elliptic_m900: pde=elliptic model.sigma=10 study=points model.features=100 data.interior=900 data.boundary=124
  elliptic_m1600: pde=elliptic model.sigma=10 study=points model.features=100 data.interior=1600 data.boundary=164
  elliptic_n100: pde=elliptic model.sigma=10 study=features model.features=100 data.interior=400 data.boundary=84
  elliptic_n200: pde=elliptic model.sigma=10 study=features model.features=200 data.interior=400 data.boundary=84
  elliptic_n300: pde=elliptic model.sigma=10 study=features model.features=300 data.interior=400 data.boundary=84
  poisson2_m100: pde=poisson dim=2 model.kernel=gaussian study=points model.features=100 data.interior=100 data.boundary=44
  poisson2_m400: pde=poisson dim=2 model.kernel=gaussian study=points model.features=100 data.interior=400 data.boundary=84
  poisson2_m900: pde=poisson dim=2 model.kernel=gaussian study=points model.features=100 data.interior=900 data.boundary=124
  poisson2_n100: pde=poisson dim=2 model.kernel=gaussian study=features model.features=100 data.interior=400 data.boundary=84
  poisson2_n400: pde=poisson dim=2 model.kernel=gaussian study=features model.features=400 data.interior=400 data.boundary=84
  poisson4_m100: pde=poisson dim=4 model.kernel=gaussian study=points model.features=100 data.interior=100 data.boundary=44
  poisson4_m400: pde=poisson dim=4 model.kernel=gaussian study=points model.features=100 data.interior=400 data.boundary=84
  poisson4_m900: pde=poisson dim=4 model.kernel=gaussian study=points model.features=100 data.interior=900 data.boundary=124
  poisson4_n100: pde=poisson dim=4 model.kernel=gaussian study=features model.features=100 data.interior=400 data.boundary=84
  poisson4_n400: pde=poisson dim=4 model.kernel=gaussian study=features model.features=400 data.interior=400 data.boundary=84
  poisson8_m100: pde=poisson dim=8 model.kernel=gaussian study=points model.features=100 data.interior=100 data.boundary=44
  poisson8_m400: pde=poisson dim=8 model.kernel=gaussian study=points model.features=100 data.interior=400 data.boundary=84
  poisson8_m900: pde=poisson dim=8 model.kernel=gaussian study=points model.features=100 data.interior=900 data.boundary=124
  poisson8_n100: pde=poisson dim=8 model.kernel=gaussian study=features model.features=100 data.interior=400 data.boundary=84
  poisson8_n400: pde=poisson dim=8 model.kernel=gaussian study=features model.features=400 data.interior=400 data.boundary=84
  allen_cahn_m400: pde=allen_cahn model.sigma=10 study=points model.features=100 data.interior=400 data.boundary=84
  allen_cahn_m900: pde=allen_cahn model.sigma=10 study=points model.features=100 data.interior=900 data.boundary=124
  allen_cahn_m1600: pde=allen_cahn model.sigma=10 study=points model.features=100 data.interior=1600 data.boundary=164
  allen_cahn_n100: pde=allen_cahn model.sigma=10 study=features model.features=100 data.interior=400 data.boundary=124
  allen_cahn_n200: pde=allen_cahn model.sigma=10 study=features model.features=200 data.interior=400 data.boundary=124
  allen_cahn_n400: pde=allen_cahn model.sigma=10 study=features model.features=400 data.interior=400 data.boundary=124
  advection_m100: pde=advection_diffusion model.sigma=1 data.initial=200 study=points model.features=100 data.interior=100 data.boundary=100
  advection_m200: pde=advection_diffusion model.sigma=1 data.initial=200 study=points model.features=100 data.interior=200 data.boundary=100
  advection_m400: pde=advection_diffusion model.sigma=1 data.initial=200 study=points model.features=100 data.interior=400 data.boundary=100
  advection_n100: pde=advection_diffusion model.sigma=1 data.initial=200 study=features model.features=100 data.interior=200 data.boundary=100
  advection_n200: pde=advection_diffusion model.sigma=1 data.initial=200 study=features model.features=200 data.interior=200 data.boundary=100
  advection_n400: pde=advection_diffusion model.sigma=1 data.initial=200 study=features model.features=400 data.interior=200 data.boundary=100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      row: elliptic_m400,elliptic_m900,elliptic_m1600,elliptic_n100,elliptic_n200,elliptic_n300,
        poisson2_m100,poisson2_m400,poisson2_m900,poisson2_n100,poisson2_n400,poisson4_m100,
        poisson4_m400,poisson4_m900,poisson4_n100,poisson4_n400,poisson8_m100,poisson8_m400,
        poisson8_m900,poisson8_n100,poisson8_n400,allen_cahn_m400,allen_cahn_m900,allen_cahn_m1600,
        allen_cahn_n100,allen_cahn_n200,allen_cahn_n400,advection_m100,advection_m200,advection_m400,
        advection_n100,advection_n200,advection_n400
      seed: range(10)
