"""What to try next: more features, finer patches or the next time step."""
