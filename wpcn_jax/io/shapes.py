"""What the shape of a stored array says about draws and users."""

import math

from .channels import MAX_GAINS, PER_USER, InputError

Shape = tuple[int, ...]
MANY_USERS = 100
"""More users than this, and than there are draws, is more often a transposed array."""
WIDE = 4
"""So many times as many users as draws are unusual enough for a notice."""
CURE = "say which with --users-in rows or --users-in columns"


def is_vector(shape: Shape) -> bool:
    """Whether at most one axis is longer than 1."""
    return math.prod(shape) == max(shape, default=1)


def squeezed(shape: Shape) -> Shape:
    """A shape of more than two axes without those of length 1. A first axis stays the draws."""
    if len(shape) <= 2:
        return shape
    long = tuple(size for size in shape if size != 1)
    return long if len(long) > 1 else (shape[0], math.prod(shape[1:]))


def users_in_rows(
    place: str, shape: Shape, users_in: str | None, matlab: bool, notices: list[str]
) -> bool:
    """Whether the users are in the rows of the gains."""
    if len(shape) > 2:
        raise InputError(
            f"{place}: has shape {shape}, but must be draws × users; name the channel vectors of "
            "an antenna array with --antennas NAME, where any name will do for a file's one array"
        )
    if math.prod(shape) > MAX_GAINS:
        raise InputError(
            f"{place}: shape {shape} passes the limit of {MAX_GAINS:,} gains per link; split it"
        )
    if users_in or len(shape) < 2 or shape[0] == 1:
        return users_in == "rows" and len(shape) == 2
    rows, columns = shape
    if columns == 1 and matlab:
        if rows > MANY_USERS:
            raise InputError(
                f"{place}: a column of {rows:,} could be one draw of {rows:,} users or {rows:,} "
                f"draws of one user; {CURE}"
            )
        notices.append(f"the column vector is read as one draw of {rows} users; if not, {CURE}")
        return True
    if columns > max(rows, MANY_USERS):
        raise InputError(
            f"{place}: looks transposed, since its shape {shape} would be {rows:,} draws of "
            f"{columns:,} users; {CURE}"
        )
    if columns == 1 or columns > WIDE * rows:
        notices.append(f"read as {rows:,} draws × {columns} users; if transposed, --users-in rows")
    return False


def fit(place: str, field: str, given: Shape, shape: tuple[int, int], transposed: bool) -> Shape:
    """The shape, ready to broadcast, of a variable that goes with gains of ``shape``."""
    draws, users = shape
    size = math.prod(given)
    vector = len(given) <= 2 and is_vector(given)
    if size == 1:
        return ()
    if field not in PER_USER:
        if vector and size == draws:
            return (draws,)
    elif vector and size == users:
        return (users,)
    elif (given[::-1] if transposed else given) == shape:
        return shape
    wanted = "one per user, or the shape of the gains" if field in PER_USER else "one per draw"
    swapped = size == (draws if field in PER_USER else users) or size == draws * users
    raise InputError(
        f"{place}: has shape {given}, but with {draws:,} draws of {users:,} users it needs one "
        f"value, or {wanted}" + ("; is an array transposed?" if swapped else "")
    )


def draws_and_users(shape: Shape, transposed: bool) -> tuple[int, int]:
    """Of gains that have up to two axes."""
    *_, draws, users = (1, 1, *(shape[::-1] if transposed else shape))
    return draws, users
