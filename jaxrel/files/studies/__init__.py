"""Study files: what a TOML file of each kind may hold, and the tables that come of it."""

from jaxrel.files.studies.frame import read_study

__all__ = ["read_study"]
