"""The one residual, with its scaling, loss and Jacobian, for every model and solver."""
