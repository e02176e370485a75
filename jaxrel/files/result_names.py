"""The names of the files in a result folder. Each kind of study names its own tables, in `Study.outputs`."""

RECORD = "run.json"
REPORT = "report.html"
SUPERSEDED = "superseded"
"""The subfolder for earlier results that would not match the new ones."""

FEATURES = "features.csv"
JOINTS = "joints.csv"
SKIPPED = "skipped.csv"
OF_ASSESSMENT = (FEATURES, JOINTS, SKIPPED)

PLAN = "plan.csv"
FRONT = "front.csv"
GENETIC_FRONT = "front_nsga2.csv"
DIG_SHEET = "dig_sheet.csv"
DIG_WORKBOOK = "dig_sheet.xlsx"
OF_PLAN = (PLAN, FRONT, GENETIC_FRONT, DIG_SHEET, DIG_WORKBOOK)
