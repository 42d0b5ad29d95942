# Gauss-Newton has no settings of its own: tol and time_limit steer it.
_target_: null
