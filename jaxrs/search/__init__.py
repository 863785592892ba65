"""Find a density's modes at any scale, and check its poles, its rounding error and its tails.

`findings.search` is the entry point. The modules share these terms:

- The height of a point is the log density in the unbounded coordinates y of `unbounded.py`. It is
  what the search maximises.
- A peak is a local maximum of the height, and a mode is a distinct peak in the table of `modes.py`.
  Its widths and its mass are those of its Laplace approximation. The main mode has the most mass.
- A candidate is a starting point for local optimisation.
- A sweep evaluates batches of points and keeps the best as candidates. The first sweep is the scan,
  which covers the whole domain at every scale.
- A known mode explains a point if the point is no higher than that mode alone would make it.
- A second opinion is the density evaluated again with its rounding perturbed: see `rounding.py`.
"""
