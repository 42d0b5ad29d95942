"""The result: evaluate, save, load, export and plot."""
