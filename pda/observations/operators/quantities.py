"""What standard names say of a quantity, and what to do when no operator joins the two sides."""

import re

from pda.grids.space import Variable
from pda.observations.operators.rule import Rule, Sides
from pda.observations.readers.names import quantity

_FAMILIES = {
    "a temperature of the air": r"air_(potential_)?temperature|dew_point_temperature",
    "a temperature of sea ice": r"sea_ice_(\w+_)?temperature",
    "a salinity of sea ice": r"sea_ice_salinity",
    "a temperature": r"sea_(water|surface)_(\w+_)?temperature\w*",
    "a salinity": r"sea_(water|surface)_(\w+_)?salinity\w*",
    "a density": r"sea_water_(\w+_)?(density|sigma_t|sigma_theta)",
    "a speed": r"(sea_water|sea_ice|wind)_speed",
    "a speed of sound": r"speed_of_sound_in_sea_water",
    "a vertical current": r"upward_sea_water_velocity",
    "a current": r"(\w+_)?sea_water_(\w_)?velocity\w*",
    "a drift of sea ice": r"(\w+_)?sea_ice_(\w_)?velocity",
    "a wind": r"(eastward|northward|x|y)_wind",
    "a height of waves": r"sea_surface_(\w+_)?wave_\w*height",
    "a sea level": r"(\w+_)?(sea_surface_(height|elevation)|water_surface_height)\w*",
    "a concentration of sea ice": r"sea_ice_area_fraction",
    "a thickness of sea ice": r"sea_ice_thickness",
    "a freeboard of sea ice": r"sea_ice_freeboard",
    "chlorophyll": r"\w+_of_\w*chlorophyll\w*",
    "oxygen": r"\w+_of_(dissolved_molecular_)?oxygen_\w+",
    "nitrate": r"\w+_of_nitrate_\w+",
}
"""No setting turns one of these into another."""


def family(standard_name: str) -> str | None:
    return next((words for words, form in _FAMILIES.items() if re.fullmatch(form, standard_name)), None)


def family_of(variable: Variable) -> str | None:
    """By its standard name, or for want of one by a name such as `salt`."""
    if variable.standard_name:
        return family(variable.standard_name)
    named = quantity(variable.name)
    return f"a {named}" if named in ("temperature", "salinity") else None


class Unlike(Rule):
    """Refuses quantities that plainly differ."""

    @classmethod
    def choose(cls, sides: Sides) -> None:
        variable = sides.variable
        observed, modeled = family(sides.observed), family_of(variable)
        if observed and variable.vector and not modeled and not re.search("velocity|wind", sides.observed):
            modeled = "a component of a vector"
        if observed and modeled and observed != modeled:
            said = f" ({variable.standard_name})" if variable.standard_name else ""
            raise sides.refusal(
                f"it observes {observed} ({sides.observed}), but {variable.name} is {modeled}{said}; correct "
                "variable or names, or give an operator. If a label is wrong, set standard_name in its "
                "[[observations]] or standard_names in [ensemble]"
            )


class Alike(Rule):
    """The last resort: the two sides are taken to be the same."""

    @classmethod
    def choose(cls, sides: Sides) -> Rule:
        observed, variable, settings = sides.observed, sides.variable, sides.settings
        differ = observed and variable.standard_name and observed != variable.standard_name
        if differ and not (settings.add or settings.subtract):
            sides.assume(
                f"it holds {observed} and {variable.name} holds {variable.standard_name}; they are assumed "
                "to be the same. If they are not, see add, subtract and operator"
            )
        return Rule()
