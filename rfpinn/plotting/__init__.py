"""This package draws solutions and problems with Matplotlib.

A picture of a solution is made in five steps, which is also the order in which to read the files:

1. `request` checks what the user asked for, and `quantities` turns formulas into real scalars to draw.
2. `scene` chooses the lines and planes on which each quantity is shown, and `views` samples them.
3. `composition` makes the panels. It uses `panels` (curves), `maps` and `colours` (filled contours),
   `vectors` (streamlines and arrows) and `observations` (measured data).
4. `layout` arranges the panels on a page.
5. `showing` is the entry point. It writes the page, fills the user's axes, or calls `animation`.

`diagnostics` draws the error of a solution, on a scale from `error_colours`, and `sketch` the geometry of an
unsolved problem. `canvas` creates and saves figures for all of these, and for `rfpinn.reports`.

In this package a variable called `ax` is a Matplotlib `Axes`, whereas `axis` and `axes` are indices of the
problem's coordinates. The first `region.shape_dim` of those are spatial, any varied parameters follow, and time has
the index `region.space_dim`. Coordinates and values are always in the user's units.
"""
