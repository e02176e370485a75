"""Systems of limit states: their structure, their linearised components, and competing modes over time."""

from jaxrel.systems.competing.modes import competing_modes
from jaxrel.systems.form import system_form
from jaxrel.systems.multinormal.bivariate import bivariate_normal_cdf
from jaxrel.systems.multinormal.equivalent import equivalent_component
from jaxrel.systems.probability import parallel_probability, series_probability
from jaxrel.systems.structure import cut_sets, k_out_of_n, parallel, series

__all__ = [
    "bivariate_normal_cdf",
    "competing_modes",
    "cut_sets",
    "equivalent_component",
    "k_out_of_n",
    "parallel",
    "parallel_probability",
    "series",
    "series_probability",
    "system_form",
]
