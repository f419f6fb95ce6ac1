"""How many draws are worked on at once, on each kind of device."""

import dataclasses

VECTOR = 16
"""Widths are multiples of this, so that no loop over draws has a remainder."""

SLOTS_PER_USER, LEAST_SLOTS, MOST_SLOTS = 12, 96, 2048
"""Open nodes that a tree can store. Up to here, scanning them costs less than solving a node."""
SLOT_ENTRIES = 2**20
"""Slots times users at the most, which bounds the store's memory when users are many."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """Sizes in entries, which are draws times users.

    Attributes:
        cpu: whether the code is for XLA's CPU compiler.
        chunk_entries: solved in lockstep, so a chunk takes as many steps as its slowest draw.
        block_entries: passed from stage to stage together, and sharing one tree search.
        draws_per_lane: the fewest draws that a lane of that search should get in turn. With
            fewer, most lanes would stand idle while the hardest draw is finished.
        store_numbers: the size of the node stores of all lanes together.
        chunk_numbers: the size of a chunk's largest array.
    """

    cpu: bool
    chunk_entries: int
    block_entries: int
    draws_per_lane: int
    store_numbers: int
    chunk_numbers: int

    def chunk(self, users: int, footprint: int = 1) -> int:
        """Draws in a chunk. They are fewer if each has an array of so large a ``footprint``."""
        usual = max(VECTOR, self.chunk_entries // users // VECTOR * VECTOR)
        return min(usual, 1 << (max(self.chunk_numbers // footprint, 1).bit_length() - 1))

    def block(self, users: int, least_entries: int = 0) -> int:
        """Draws in a block: whole chunks."""
        chunk = self.chunk(users)
        return chunk * max(1, max(self.block_entries, least_entries) // (chunk * users))

    def slots(self, users: int, max_nodes: int) -> int:
        """Open nodes per lane. Past that the lowest is dropped, and its bound is kept."""
        wanted = min(max(SLOTS_PER_USER * users, LEAST_SLOTS), MOST_SLOTS, max_nodes)
        return min(wanted, max(SLOT_ENTRIES // users, VECTOR))

    def lanes(self, users: int, draws: int, numbers_per_lane: int) -> int:
        """Trees that are searched side by side."""
        most = min(draws // self.draws_per_lane, self.store_numbers // numbers_per_lane)
        return min(draws, self.chunk(users), max(most // VECTOR, 1) * VECTOR)


CPU = Layout(
    cpu=True,
    chunk_entries=640,  # The arrays of a step then fit the first levels of the cache.
    block_entries=20_480,  # Enough to hide the cost of a call, and little to pad.
    draws_per_lane=1,  # A chunk's width is what vectorises, and it is small anyway.
    store_numbers=2**24,
    chunk_numbers=2**20,
)
ACCELERATOR = Layout(
    cpu=False,
    chunk_entries=2**22,  # Enough to fill the device.
    block_entries=2**22,
    draws_per_lane=8,
    store_numbers=2**24,
    chunk_numbers=2**25,
)


def layout_for(platform: str) -> Layout:
    """The layout of a platform, such as ``"cpu"`` or ``"cuda"``."""
    return CPU if platform == "cpu" else ACCELERATOR


def even_block(draws: int, most: int, unit: int = 1) -> int:
    """The size that cuts ``draws`` evenly into blocks of up to ``most``, in whole ``unit``s.

    The last block overlaps the one before, so an uneven cut would solve many draws twice.
    """
    count = -(-draws // most)
    return -(-draws // (count * unit)) * unit
