"""The sets of values that parameters may take. Pass one, or any pytree of them, as `domain=`.

>>> import jax, jaxrs
>>> from jaxrs.domains import Integer, Real
>>> def logdensity(p):
...     return jax.scipy.stats.binom.logpmf(p["heads"], 9, p["bias"])
>>> domain = {"heads": Integer(0, 9), "bias": Real(0, 1)}
>>> result = jaxrs.sample(jax.random.key(0), logdensity, 10_000, domain=domain, method=jaxrs.SRS())
>>> print(result.samples["heads"].dtype, f"{result.samples['bias'].mean():.1f}")
int32 0.5
"""

from jaxrs.domains.integer import Integer
from jaxrs.domains.periodic import Periodic
from jaxrs.domains.real import Ordered, Real, Simplex

__all__ = ["Integer", "Ordered", "Periodic", "Real", "Simplex"]
