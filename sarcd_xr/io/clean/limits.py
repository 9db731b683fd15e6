"""The largest input that is taken. What is larger is refused from its header."""

from collections.abc import Sequence

from sarcd_xr.errors import InputError

#: Pixels along one side of a stored grid, and of one that joins or resamples several.
LONGEST_SIDE, LONGEST_JOINED_SIDE = 1_000_000, 200_000
MOST_DATES = 30_000
LARGEST_ARCHIVE = 200 * 10**9  # bytes, unpacked


def check_size(name: str, shape: Sequence[int], dates: int = 1) -> None:
    if max(shape, default=0) > LONGEST_SIDE:
        raise InputError(
            f"{name} has {' x '.join(f'{side:,}' for side in shape)} pixels, and the limit is "
            f"{LONGEST_SIDE:,} a side. Cut out the part that you need first."
        )
    if dates > MOST_DATES:
        raise InputError(
            f"{name} has {dates:,} dates or bands, and the limit is {MOST_DATES:,}. Split it into "
            "shorter periods."
        )
