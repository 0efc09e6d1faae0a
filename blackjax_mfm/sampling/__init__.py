"""A log density and one point go in; a `Result`, with checked draws and the evidence, comes out."""

from blackjax_mfm.sampling.api import sample
from blackjax_mfm.sampling.checking import check
from blackjax_mfm.sampling.result import Result
