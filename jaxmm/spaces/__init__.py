"""Where the variables of an algorithm live: ``Algorithm(f, update, space=...)``.

Give one space for all the arrays in ``x``, or, if ``x`` is a dict or tuple, a dict or tuple with a space for each part.
For the spaces of matrices, the last two axes of an array are the matrix, and any earlier axes make a stack of them.
"""

from jaxmm.spaces._bounded import box, positive, real, simplex
from jaxmm.spaces._matrices import orthonormal, positive_definite, sphere, symmetric

__all__ = ["box", "orthonormal", "positive", "positive_definite", "real", "simplex", "sphere", "symmetric"]
