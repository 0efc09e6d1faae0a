"""An evaluator goes in; the modes, a base that covers them, and a mixture's arms come out."""

from blackjax_mfm.exploration.arms import follow_arms
from blackjax_mfm.exploration.cover import GaussianBase, square_factor
from blackjax_mfm.exploration.groups import Groups, find_groups
from blackjax_mfm.exploration.hints import with_hidden_peaks
from blackjax_mfm.exploration.independence import Product, find_product, independent_axes
from blackjax_mfm.exploration.lines import Scan
from blackjax_mfm.exploration.modes import EXPLAINED, Modes
from blackjax_mfm.exploration.reseeding import reseed
from blackjax_mfm.exploration.scouts import DrawPrior
from blackjax_mfm.exploration.search import Search
from blackjax_mfm.exploration.symmetries import swaps
