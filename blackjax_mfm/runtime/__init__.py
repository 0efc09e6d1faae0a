"""Functions of arrays go in, and run compiled, batched and across devices. Nothing here samples."""

from blackjax_mfm.runtime.compiling import combine, effort, partition
from blackjax_mfm.runtime.deferred import Deferred
from blackjax_mfm.runtime.numerics import sparing_blas, users_numerics
from blackjax_mfm.runtime.placement import Placement
from blackjax_mfm.runtime.runners import Eager, Rehearsal, Runner, Staged, Traced, is_traced
from blackjax_mfm.runtime.settings import (
    own_settings,
    users_settings,
    usual_promotion,
    with_typed_key,
)
