"""Makes the methods of one library's instance into the plain functions of a public module."""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

Method = TypeVar("Method", bound=Callable)


def _forwarding(method: Callable) -> Callable:
    def function(*arguments: object, **keywords: object) -> object:
        return method(*arguments, **keywords)

    return function


class Publisher(NamedTuple):
    """Lets `help`, `inspect` and `pickle` see an ordinary function of the named module.

    A type checker still sees the method, with its overloads.
    """

    module: str
    # This makes a new function that calls the method. PyTorch's also tells its compiler of it.
    wrap: Callable[[Callable], Callable] = _forwarding

    def __call__(self, method: Method, example: str = "") -> Method:
        """An example takes the place of the one that ends the method's docstring."""
        function, text = functools.wraps(method)(self.wrap(method)), inspect.getdoc(method) or ""
        function.__module__, function.__qualname__ = self.module, method.__name__
        function.__doc__ = text.partition(">>>")[0] + inspect.cleandoc(example) if example else text
        return cast(Method, function)
