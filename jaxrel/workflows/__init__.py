"""What the commands do, as Python functions.

Each checks its arguments, reads its files through `jaxrel.files`, computes, has `jaxrel.report` draw the results,
and writes them through one `ResultFolder`.
"""

from jaxrel.workflows.assess import AssessmentResults, assess_list
from jaxrel.workflows.plan import PlanResults, plan_digs
from jaxrel.workflows.studies import StudyResults, run_study

__all__ = ["AssessmentResults", "PlanResults", "StudyResults", "assess_list", "plan_digs", "run_study"]
