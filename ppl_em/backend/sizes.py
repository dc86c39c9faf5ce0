"""Choose how to run a function that a search repeats: with NumPy, or compiled at one of two levels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from ppl_em.backend.compiling import jit_either, jit_serial, jit_warm
from ppl_em.backend.host.running import on_host

T = TypeVar("T")

_STEPS_IN_A_SEARCH = 100  # A quick search takes about this many steps.


def by_size(
    function: Callable[..., T], is_hot: Callable[[Any], bool] = lambda _: False, num_calls: int = _STEPS_IN_A_SEARCH
) -> Callable[..., T]:
    """Choose by the first argument: `on_host` if it `is_small`, else hot if it `is_hot`, else warm."""
    if_small = functools.partial(on_host, num_calls=num_calls, otherwise=jit_warm, may_go_on=True)
    return jit_either(if_small, jit_either(jit_serial, jit_warm, is_hot))(function)
