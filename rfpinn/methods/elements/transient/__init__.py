"""This package integrates initial value problems in time, by Radau IIA steps on an adaptive mesh in space.

Two solutions are carried through the time span. The *base* solution is returned to the user. The *enriched* solution
has two more degrees in space and one more stage in time. Its highest modes give the local error of each step, which
steers the step length and the mesh. Each solution starts every step from its own state, so their difference includes
all the error that has built up and grown, and estimates the global error.

The work is nested in three levels:

- An *attempt* tries one step, and accepts or rejects it.
- A *stretch* is a limited number of attempts. It is one step of the `Method`, after which the driver may save.
- A *pass* covers the whole time span. If its global error misses `tol`, another pass follows with a tighter target.

Read the files in this order:

1. `element_stepper.py` and `stepper_pair.py` take a step of a given length on a given mesh.
   `consistent_start.py` completes the state from which the first step starts.
2. `timeline.py`, `tolerance.py` and `local_error.py` say what error a step may make, and what error it has made.
3. `workspace.py`, `attempt.py` and `global_error.py` make one attempt, and account for an accepted step.
4. `initial_refinement.py`, `boundary_jumps.py`, `events.py`, `coarsening.py`, `growth.py` and `time_direction.py`
   deal with special situations.
5. `stretch.py` runs a stretch. `marching.py` joins stretches into passes, with `passes.py` and `pace.py`.
"""
