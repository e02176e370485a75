"""Leak and burst of corroding joints. Import the public names from `jaxrel.pipelines`.

`assess` is the entry, and `model` holds the assumptions. The methods are in `stratified` ("auto" and
"importance"), `form` with `form_check`, and `monte_carlo`. Their numerical machinery is in `_kernel`.
"""
