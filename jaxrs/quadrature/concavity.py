"""Whether a mixed model's likelihood is concave in its effects and coefficients, given its scales.

If it is, so is the marginal in the coefficients (Prékopa 1973), and there is no second mode for a
sample of the rows to miss.
"""

import numpy as np

from jaxrs.model.density import Density
from jaxrs.model.supports import Ordered
from jaxrs.regression.concavity import are_concave
from jaxrs.regression.expansion import split_shared
from jaxrs.regression.terms import separate
from jaxrs.symbolic import expressions as ex
from jaxrs.symbolic.expressions import UnreadableError
from jaxrs.symbolic.reading import begin_reading


def has_concave_likelihood(density: Density, row: np.ndarray) -> bool:
    """The parameters that have limits are held at their values in the row."""
    layout = density.layout
    is_free = [isinstance(x, Ordered) or not x.logarithmic().any() for x in layout.supports]
    entries = [
        ex.entry(place, is_positive=False) if is_varied else float(row[place])
        for place, is_varied in enumerate(np.repeat(is_free, [x.size for x in layout.supports]))
    ]
    try:
        reading = begin_reading(density.definition.formula, density.operands.arrays, entries)
        cases, shared = separate(reading.expression(0), reading.arrays)
        return are_concave([*cases, *split_shared(shared)])
    except UnreadableError:
        return False
