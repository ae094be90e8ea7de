"""Chooses each source's operator from the quantities on both sides."""

from pda.observations.operators.category_sum import CategorySum
from pda.observations.operators.current import Current
from pda.observations.operators.quantities import Alike, Unlike
from pda.observations.operators.rule import Rule, Sides
from pda.observations.operators.salinity import Salinity
from pda.observations.operators.temperature import Temperature
from pda.observations.operators.user_function import OwnFunction

RULES: list[type[Rule]] = [
    OwnFunction,
    Unlike,
    CategorySum,
    Current,
    Temperature,
    Salinity,
    Alike,
]
"""The first that takes a source has it."""


def choose_rule(sides: Sides) -> Rule:
    """Collective."""
    return next(rule for kind in RULES if (rule := kind.choose(sides)) is not None)
