"""A cache that goes when the object that it is about does, such as a bundle that was replaced."""

import weakref
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

_F = TypeVar("_F", bound=Callable[..., Any])


def cached_by_owner(size: int | None) -> Callable[[_F], _F]:
    """As `lru_cache`, with so many results for each owner, which is the first argument.

    `lru_cache` would keep its owners alive. No result may refer to its owner.
    """

    def decorate(function: _F) -> _F:
        caches = weakref.WeakKeyDictionary[object, Callable[..., object]]()

        def new_cache(owner: Callable[[], object]) -> Callable[..., object]:
            return lru_cache(size)(lambda *others: function(owner(), *others))

        @wraps(function)
        def call(owner: object, *others: object) -> object:
            if (cache := caches.get(owner)) is None:
                cache = caches[owner] = new_cache(weakref.ref(owner))
            return cache(*others)

        return cast(_F, call)

    return decorate
