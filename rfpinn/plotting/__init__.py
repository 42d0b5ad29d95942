"""This package draws solutions and problems."""
