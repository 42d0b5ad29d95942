"""The methods that solve a problem, the choice among them, and the loop that runs them."""
