"""Run study files.

Each kind has a module here with `run(study, context)`. That checks the rest of the file before any long work,
raising ValueError for bad input, and then computes an `Outcome`.
"""

from jaxrel.workflows.studies.run import StudyResults, run_study

__all__ = ["StudyResults", "run_study"]
