# Gauss-Newton has no settings of its own. The top-level keys tol, method and time_limit control it.
_target_: null
