"""The largest sizes that a command takes. They lie well above real work, and catch slips."""

from hessavg.errors import InputError

JOBS = 100_000
PDE_SAMPLES = 10_000_000
KEYS = {
    "epochs": 10**9,
    "marks": 100_000,
    "optimizer.rank": 100_000,
    "optimizer.memory": 100_000,
    "optimizer.memory_size": 100_000,
}

# Of a table.
ROWS, COLUMNS, CELLS, LINE_CHARACTERS = 10_000_000, 100_000, 300_000_000, 10_000_000


def check(what: str, count: float, most: int) -> None:
    if count > most:
        raise InputError(f"{what} is {count:,.0f}, and the limit is {most:,}. Ask for less.")
