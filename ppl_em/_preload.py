"""Finish importing JAX and NumPyro, before any of their submodules.

ArviZ 1.x leaves both as lazy modules. Importing a submodule of one runs that submodule twice, which breaks
`numpyro.factor`. Asking the package for an attribute first does not.
"""

import jax
import numpyro

VERSIONS = jax.__version__, numpyro.__version__
