"""How many draws are worked on at once, on each kind of device."""

import dataclasses
import functools

import jax

from .._core.configure import BudgetError, chosen

VECTOR = 16
"""Widths are multiples of this, so that no loop over draws has a remainder."""

SLOTS_PER_USER, LEAST_SLOTS, MOST_SLOTS = 12, 96, 2048
"""Open nodes that a tree can store. Up to here, scanning them costs less than solving a node."""
SLOT_ENTRIES = 2**20
"""Slots times users at the most, which bounds the store's memory when users are many."""
MEMORY = 4 * 2**30
"""Bytes of an accelerator's scratch memory. A block of this size fills the largest cards."""
DEVICE_SHARE = 1 / 4
"""Of a smaller card's memory. The rest is for inputs, results and the user's own work."""
STORE_SHARE = 1 / 4
"""Of the scratch memory, for the node stores of a search."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """Sizes in entries, which are draws times users.

    Attributes:
        cpu: whether the code is for XLA's CPU compiler.
        chunk_entries: solved in lockstep, so a chunk takes as many steps as its slowest draw.
        block_entries: passed from stage to stage together, and sharing one tree search.
        draws_per_lane: the fewest draws that a lane of that search should get in turn. With
            fewer, most lanes would stand idle while the hardest draw is finished.
        lane_entries: up to here a round takes no longer for more lanes, so every draw gets one.
        siblings: whether a round solves both children of a node. That halves the rounds of the
            hardest draw, and leaves half of the work idle at a root.
        store_bytes: the size of the node stores of all lanes together.
        chunk_numbers: the size of a chunk's largest array.
        memory: the bytes of a block's scratch memory, stores included; ``None`` for no limit.
    """

    cpu: bool
    chunk_entries: int
    block_entries: int
    draws_per_lane: int
    lane_entries: int
    siblings: bool
    store_bytes: int
    chunk_numbers: int
    memory: int | None = None

    def chunk(self, users: int, footprint: int = 1) -> int:
        """Draws in a chunk. They are fewer if each has an array of so large a ``footprint``."""
        usual = max(VECTOR, self.chunk_entries // users // VECTOR * VECTOR)
        return min(usual, 1 << (max(self.chunk_numbers // footprint, 1).bit_length() - 1))

    def block(self, users: int, least_entries: int = 0) -> int:
        """Draws in a block: whole chunks."""
        chunk = self.chunk(users)
        return chunk * max(1, max(self.block_entries, least_entries) // (chunk * users))

    def fitting(self, draws: int, scratch: int) -> int:
        """As many of ``draws`` as fit the memory, if each needs ``scratch`` bytes."""
        assert self.memory is not None
        if not (most := (self.memory - self.store_bytes) // scratch):
            needed = scratch / (1 - STORE_SHARE)
            raise BudgetError(
                f"one draw of this problem needs about {needed / 2**20:,.1f} MiB of the device's "
                f"memory, and the budget is {self.memory / 2**20:,.1f} MiB; raise it with "
                "wpcn.configure(memory=...), or solve on the CPU with JAX_PLATFORMS=cpu"
            )
        return min(draws, most // VECTOR * VECTOR or most)

    def slots(self, users: int, max_nodes: int, slot_bytes: int) -> int:
        """Open nodes per lane. Past that the lowest is dropped, and its bound is kept."""
        wanted = min(max(SLOTS_PER_USER * users, LEAST_SLOTS), MOST_SLOTS, max_nodes)
        room = max(SLOT_ENTRIES // users, VECTOR)
        return min(wanted, room, max(self.store_bytes // slot_bytes, 1))

    def lanes(self, users: int, draws: int, lane_bytes: int) -> int:
        """Trees that are searched side by side."""
        wanted = max(draws // self.draws_per_lane, self.lane_entries // users)
        most = min(wanted, self.store_bytes // lane_bytes)
        fewest = VECTOR if self.memory is None else max(most, 1)
        return min(draws, self.chunk(users), most // VECTOR * VECTOR or fewest)


CPU = Layout(
    cpu=True,
    chunk_entries=640,  # The arrays of a step then fit the first levels of the cache.
    # Enough to hide the cost of a call, and little to pad. It is an odd number of chunks, since
    # rows that lie a power of two apart would evict each other from the cache.
    block_entries=21_120,
    draws_per_lane=1,  # A chunk's width is what vectorises, and it is small anyway.
    lane_entries=0,
    siblings=False,
    store_bytes=2**27,
    chunk_numbers=2**20,
)


def accelerator(memory: int = MEMORY) -> Layout:
    """The layout for this many bytes of scratch memory."""
    return Layout(
        cpu=False,
        chunk_entries=2**22,  # Enough to fill the device.
        block_entries=2**22,
        draws_per_lane=8,
        lane_entries=2**16,
        siblings=True,
        store_bytes=int(STORE_SHARE * memory),
        chunk_numbers=memory,  # A block that fits is one chunk.
        memory=memory,
    )


@functools.cache
def _default_memory() -> int:
    """Of a card, JAX reports the part that it may use."""
    limits = [(x.memory_stats() or {}).get("bytes_limit") for x in jax.local_devices()]
    return min([MEMORY, *(int(DEVICE_SHARE * x) for x in limits if x)])


def layout_for(platform: str) -> Layout:
    """The layout of a platform, such as ``"cpu"`` or ``"cuda"``."""
    return CPU if platform == "cpu" else accelerator(chosen().memory or _default_memory())


def even_block(draws: int, most: int, unit: int = 1) -> int:
    """The size that cuts ``draws`` evenly into blocks of up to ``most``, in whole ``unit``s.

    The last block overlaps the one before, so an uneven cut would solve many draws twice.
    """
    count = -(-draws // most)
    return -(-draws // (count * unit)) * unit
