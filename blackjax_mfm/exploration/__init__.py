"""An evaluator goes in; the modes, and a base that covers them, come out."""

from blackjax_mfm.exploration.climb import Evaluate
from blackjax_mfm.exploration.cover import GaussianBase
from blackjax_mfm.exploration.independence import find_product
from blackjax_mfm.exploration.lines import Scan
from blackjax_mfm.exploration.modes import Modes, reseed
from blackjax_mfm.exploration.search import find_modes
