"""Everyday mixed models, in Bambi with its default priors. The data are read where they lie.

The pigs are those of Lauridsen et al. (1999), by way of R's geepack.
"""

import os
from pathlib import Path
from typing import Any

_BESIDE_REPOSITORY = Path(__file__).resolve().parents[2] / "shared" / "mixed"
FOLDER = Path(os.environ.get("JAXRS_MIXED", _BESIDE_REPOSITORY))


def pigs() -> Any:
    import bambi
    import pandas

    return bambi.Model("Weight ~ Time + (Time|Pig)", pandas.read_csv(FOLDER / "data" / "pigs.csv"))
