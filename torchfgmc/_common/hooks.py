"""Hooks that a subclass may write under either of two names."""

from collections.abc import Mapping


def alias_hooks(cls: type, public_names: Mapping[str, str]) -> None:
    """Make a class answer to both names of each hook, whichever one it or a mixin wrote.

    ``public_names`` maps the underscore names of the first release to today's.
    """
    for names in public_names.items():
        writer = next((base for base in cls.__mro__ if vars(base).keys() & set(names)), None)
        if writer is None or vars(writer).keys() >= set(names):
            continue
        (written,) = vars(writer).keys() & set(names)
        for name in names:
            setattr(cls, name, vars(writer)[written])


def depth_of(instance: object, *names: str) -> int:
    """How far up its classes the nearest of some attributes is written: 0 on the instance itself."""
    owners = (instance, *type(instance).__mro__)
    return next(depth for depth, owner in enumerate(owners) if vars(owner).keys() & set(names))
