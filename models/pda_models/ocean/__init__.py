"""A layered shallow-water ocean."""
