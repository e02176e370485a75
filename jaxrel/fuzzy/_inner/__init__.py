"""The inner loop of fuzzy reliability: the pf of the crisp problems that the outer search asks about.

`interface` says what an inner loop returns. There are three: `importance`, the default; `subset`, for cases in which
that one is in doubt; and `estimator`, for any estimator that the user names.
"""
