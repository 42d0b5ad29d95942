"""Tables, convergence rates and plots from finished runs."""
