"""Why an iterative solver stopped."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from bids_msseg.errors import InputError


class Outcome(IntEnum):
    """A compiled loop carries it as an integer. Only `NOT_FINITE` leaves nothing that can be used."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    # No step along the direction of descent lowered the cost, which is usual once rounding dominates.
    STALLED = 3
    NOT_FINITE = 4


def first_reason(reasons: dict[Outcome, Bool[Array, ""]]) -> Int[Array, ""]:
    """The first outcome whose condition holds, or else `RUNNING`."""
    return jnp.select(list(reasons.values()), [int(each) for each in reasons], int(Outcome.RUNNING)).astype(jnp.int32)


def require_finite(outcome: Int[Array, ""] | Outcome, task: str) -> None:
    if int(outcome) == Outcome.NOT_FINITE:
        raise InputError(
            f"The images cannot be segmented, because {task} met a cost that is not finite. "
            "Check that each shows a head. If they do, please report this scan."
        )
