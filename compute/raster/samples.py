"""How a layer's pixels are stored."""

from dataclasses import dataclass

FILL = -19999


@dataclass(frozen=True)
class Samples:
    """Counts and flags compress better without a predictor."""

    kind: str = "int16"
    fill: int = FILL
    is_continuous: bool = True
