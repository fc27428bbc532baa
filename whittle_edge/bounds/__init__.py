"""Upper bounds on what any policy can achieve: `hindsight`, and the paper's `relaxed`."""

from whittle_common.base.errors import InputError


class BoundDeclined(InputError):
    """A bound does not apply to this scenario. The message says why."""
