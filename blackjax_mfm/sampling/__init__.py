"""A log density and one point go in; a `Result`, with checked draws and the evidence, comes out."""

from blackjax_mfm.sampling.api import sample
from blackjax_mfm.sampling.budget import OUT_OF_BUDGET
from blackjax_mfm.sampling.checking import check
from blackjax_mfm.sampling.columns import Columns, by_name, flattened, layout, near
from blackjax_mfm.sampling.mode_table import telling_columns
from blackjax_mfm.sampling.pointwise import Pointwise
from blackjax_mfm.sampling.result import Best, Result
from blackjax_mfm.sampling.summary import rounded
