"""Sample the clutter posterior, print a summary and save a picture."""

from pathlib import Path

import jax

import jaxrs

result = jaxrs.sample(jax.random.key(0), jaxrs.densities.clutter, 100_000)
print(result)
print(f"Share of the draws in the left mode: {(result.samples < 0).mean():.3f}")

picture = Path("out/clutter.png")
picture.parent.mkdir(exist_ok=True)
jaxrs.plot(result).savefig(picture, dpi=120)
print(f"Saved {picture}")
