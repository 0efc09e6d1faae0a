"""Sample a likelihood and a prior, or a model. NumPyro and PyMC are imported on first use."""

from blackjax_mfm.interop.api import sample_numpyro, sample_pymc
from blackjax_mfm.interop.likelihood import sample_likelihood

__all__ = ["sample_likelihood", "sample_numpyro", "sample_pymc"]
