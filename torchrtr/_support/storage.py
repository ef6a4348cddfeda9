"""The version of what users store: optimizer state dicts and pickled parameters."""

FORMAT_VERSION = 3
"""The newest format. Optimizers write it: their state has gained fields."""

FORMAT_OF_BLOCKS = 3
"""That of a parameter or module whose constraint has several blocks."""

FIRST_FORMAT = 1
"""What has not changed since keeps this mark, so that earlier releases still open it."""


def check_format(version: int, what: str) -> None:
    """Refuse what a later release wrote, before any of it is used."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {what} has format version {version}, and this torchrtr reads up to version "
            f"{FORMAT_VERSION}. Upgrade torchrtr to open it."
        )
