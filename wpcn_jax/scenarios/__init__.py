"""Seeded channel draws. The defaults are the simulation set-up of Ju and Zhang (2014).

The random numbers behind user k of draw n depend on the seed, n and k alone. A batch can be
made in pieces, a smaller network is the first users of a larger one, and a smaller array is the
first antennas of a larger one.
"""

from ._array import linear_array, steering
from ._channels import channels
from ._set_ups import droo, paper, paper_si

__all__ = ["channels", "droo", "linear_array", "paper", "paper_si", "steering"]
