"""The report and the summary of each kind of study."""
