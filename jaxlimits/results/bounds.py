"""Find the bounds that change a result, so that its warning can name them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import quoted
from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.trees import Value, known, namespace

_MOST_NAMED, _NAME_BYTES = 4, 124
# A lower bound this far below the start only keeps a logarithm finite, and stands for zero.
_GUARD = 1e-6


class ActiveBounds(NamedTuple):
    """Names are held as bytes, so that the results of different models can be stacked."""

    total: Value
    names: Value  # [_MOST_NAMED, _NAME_BYTES], in UTF-8
    values: Value
    is_upper: Value

    @classmethod
    def none(cls) -> "ActiveBounds":
        names = np.zeros((_MOST_NAMED, _NAME_BYTES), np.uint8)
        return cls(np.int32(0), names, np.zeros(_MOST_NAMED), np.zeros(_MOST_NAMED, bool))

    def described(self) -> str:
        """Those of one result or of a batch, in words."""
        names = np.reshape(self.names, (-1, _NAME_BYTES))
        found = {
            f"the {'upper' if is_upper else 'lower'} bound {value:.6g} of {quoted(decoded(name))}": None
            for name, value, is_upper in zip(
                names, np.ravel(self.values), np.ravel(self.is_upper), strict=True
            )
            if name.any()
        }
        more = len(found) > _MOST_NAMED or np.any(self.total > _MOST_NAMED)
        return " and ".join(list(found)[:_MOST_NAMED]) + ", among others" * bool(more)


def no_name() -> np.ndarray:
    return np.zeros(_NAME_BYTES, np.uint8)


def decoded(name: np.ndarray) -> str:
    return name.tobytes().rstrip(b"\0").decode(errors="ignore")


def _encoded(label: Callable[[int], str], coordinates: np.ndarray) -> np.ndarray:
    names = np.array([label(int(i)).encode(errors="replace") for i in coordinates], f"S{_NAME_BYTES}")
    return names.view(np.uint8).reshape(-1, _NAME_BYTES)


def encoded_names(label: Callable[[int], str], coordinates: Value, size: int) -> Value:
    """The names of some of `size` coordinates, as rows of bytes."""
    if (chosen := known(coordinates)) is not None:
        return _encoded(label, chosen)
    return jnp.asarray(_encoded(label, np.arange(size)))[coordinates]


def active_bounds(
    points: Value, held: Value, box: Box, start: Value, label: Callable[[int], str]
) -> ActiveBounds:
    """The bounds that some of `points` lie on, unless they were `held` there.

    A bound at zero says that a yield cannot be negative. That is part of the physics, and is left out.
    """
    xp = namespace(box, start)
    matters = (box.lower < box.upper) & xp.stack(
        [~((box.lower >= 0) & (box.lower <= _GUARD * abs(start))), box.upper != 0]
    )
    matters &= xp.isfinite(xp.stack(box))
    if (seen := known(matters)) is not None and not seen.any():
        return ActiveBounds.none()
    xp, ends = namespace(points, held, matters), xp.stack(box)
    is_active = (matters & xp.any((points[:, None] == ends) & ~held[:, None], axis=0)).T.ravel()
    first = xp.argsort(~xp.pad(is_active, (0, _MOST_NAMED)), stable=True)[:_MOST_NAMED]
    total, first = xp.sum(is_active, dtype=np.int32), xp.minimum(first, len(is_active) - 1)
    is_used, (coordinate, side) = np.arange(_MOST_NAMED) < total, xp.divmod(first, 2)
    names = encoded_names(label, coordinate, len(start))
    xp = namespace(ends, total)
    values = xp.where(is_used, xp.asarray(ends)[side, coordinate], 0.0)
    return ActiveBounds(total, names * is_used[:, None], values, is_used & (side == 1))
