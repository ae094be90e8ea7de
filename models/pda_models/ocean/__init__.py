"""A layered shallow-water ocean."""

from pda_models.ocean.model import Ocean

__all__ = ["Ocean"]
