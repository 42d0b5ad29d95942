"""This example states a heat conduction problem in Python, solves it, and evaluates, plots and saves the solution."""

import numpy as np

import rfpinn

problem = rfpinn.Problem(
    domain={"x": [0, 0.1], "t": [0, 60]},
    fields=["T"],
    parameters={"k": 45, "rho": 7850, "c": 480},
    equations=["rho*c*T_t = k*T_xx"],
    conditions=["T = 20 + 80*sin(pi*x/0.1) at t = 0", "T = 20 on boundary"],
)
solution = rfpinn.solve(problem, tol=1e-8)

times = np.linspace(0, 60, 4)
print(solution)
print("temperature in the middle:", solution(x=0.05, t=times))
print("heat flux out of the left end:", solution.evaluate("k*T_x", x=0, t=times))

solution.plot("cooling_rod.png")
solution.save("cooling_rod.safetensors")
print("after loading:", rfpinn.load("cooling_rod.safetensors")(x=0.05, t=60))
