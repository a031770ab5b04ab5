"""Faults that users are told about in a sentence, with the exit code that each earns."""


class GridbidError(Exception):
    """The base of every error that gridbid raises on purpose."""

    exit_code = 1


class InputError(GridbidError):
    """A file, a setting or an agent's model is wrong. The message names the cause."""

    exit_code = 2


UNFORESEEN = "; no window can foresee an actual, so check those against its forecasts too"


class ShortSightError(InputError):
    """A rolling run left an agent in a state from which it cannot keep within its own limits."""

    exit_code = 3

    def __str__(self) -> str:
        return (
            f"{self.args[0]}. The input may be valid, since earlier windows did not see this "
            "coming: raise --lookahead or --tail, or use a mode that plans further"
        )


class ParticipantLostError(GridbidError):
    """The ISO or an agent stopped answering."""

    exit_code = 4


def listing(names: list[str], most: int = 6) -> str:
    """Names for a message, cut short if there are many."""
    shown = ", ".join(map(repr, names[:most]))
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
