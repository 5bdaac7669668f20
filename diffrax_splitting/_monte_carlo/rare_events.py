"""The allowance that every estimator makes for events that it has not yet seen.

A run that has seen too few rare events underrates both their mean and their variance, and
would otherwise stop just then.
"""

import math

import numpy as np
from jaxtyping import Array

from .._util import checks

Values = Array | np.ndarray


def assumed_spreads(spreads: Values) -> Values:
    """An entry that has never varied is taken to span the largest range of any, or 1."""
    xp = checks.numpy_for(spreads)
    return xp.where(spreads > 0, spreads, xp.max(spreads, initial=1))


def unseen_error(spreads: Values, num_paths: Values | int) -> Values:
    """The standard error that three more samples would add, if each spanned the range."""
    return math.sqrt(3) * spreads / num_paths
