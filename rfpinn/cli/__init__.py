"""Hydra and argument parsing, console output and exit codes."""
