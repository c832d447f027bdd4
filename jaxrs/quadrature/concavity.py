"""Whether a mixed model's likelihood is concave in its effects and coefficients, given its scales.

If it is, so is the marginal in the coefficients (Prékopa 1973), and there is no second mode for a
sample of the rows to miss.
"""

import numpy as np

from jaxrs.errors import UnreadableError
from jaxrs.model.supports import Ordered
from jaxrs.regression.concavity import are_concave
from jaxrs.regression.expansion import split_shared
from jaxrs.regression.regression import read_cases
from jaxrs.structure.structure import Structure
from jaxrs.symbolic import expressions as ex


def has_concave_likelihood(structure: Structure, row: np.ndarray) -> bool:
    """The parameters that have limits are held at their values in the row."""
    layout = structure.layout
    is_free = [isinstance(x, Ordered) or not x.logarithmic().any() for x in layout.supports]
    entries = [
        ex.entry(place, is_positive=False) if is_varied else float(row[place])
        for place, is_varied in enumerate(np.repeat(is_free, [x.size for x in layout.supports]))
    ]
    try:
        cases, shared = read_cases(structure, entries, structure.graph.likelihood)
        return are_concave([*cases, *split_shared(shared)])
    except UnreadableError:
        return False
