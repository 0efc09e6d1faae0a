"""Markovian Flow Matching for BlackJAX."""

from blackjax import GenerateSamplingAPI as _Kernel

from blackjax_mfm import diagnostics, flows, interop, plots, targets
from blackjax_mfm.adaptation import adaptation, adaptive_mfm, fit_flow
from blackjax_mfm.base import Base, MFMWarning, __version__
from blackjax_mfm.flows import Flow
from blackjax_mfm.kernels import flow_cis as _cis
from blackjax_mfm.kernels import flow_imh as _imh
from blackjax_mfm.kernels import flow_pcn as _pcn
from blackjax_mfm.kernels import flow_rwmh as _rwmh
from blackjax_mfm.kernels import flow_tempered as _tempered
from blackjax_mfm.kernels import mfm as _mfm
from blackjax_mfm.problem import from_numpy
from blackjax_mfm.sampling import Result, check, sample

flow_cis = _Kernel(_cis.as_top_level_api, _cis.init, _cis.build_kernel)
flow_imh = _Kernel(_imh.as_top_level_api, _imh.init, _imh.build_kernel)
flow_pcn = _Kernel(_pcn.as_top_level_api, _pcn.init, _pcn.build_kernel)
flow_rwmh = _Kernel(_rwmh.as_top_level_api, _rwmh.init, _rwmh.build_kernel)
flow_tempered = _Kernel(_tempered.as_top_level_api, _tempered.init, _tempered.build_kernel)
mfm = _Kernel(_mfm.as_top_level_api, _mfm.init, _mfm.build_kernel)

__all__ = [
    "Base",
    "Flow",
    "MFMWarning",
    "Result",
    "adaptation",
    "adaptive_mfm",
    "check",
    "diagnostics",
    "fit_flow",
    "flow_cis",
    "flow_imh",
    "flow_pcn",
    "flow_rwmh",
    "flow_tempered",
    "flows",
    "from_numpy",
    "interop",
    "mfm",
    "plots",
    "sample",
    "targets",
]
