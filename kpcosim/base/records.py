"""The base of all that a summary is made of: typed in the program, and JSON in `summary.json`."""

import math
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict

Real = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]
"""A computed number. JSON has null for one that is not finite, and that reads back as NaN."""


class Record(BaseModel):
    """A key that is added after a release needs a default, so that older results still open."""

    model_config = ConfigDict(defer_build=True)
