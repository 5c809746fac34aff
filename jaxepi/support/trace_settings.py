"""Settings that change what is traced.

JAX forgets all that it has compiled when one is made, so they are made as jaxepi is imported.
"""

import jax

# While this is true, a solve that is traced takes the Taylor method if it can.
series_allowed = jax.make_user_context(False)
