"""``python -m wpcn_jax.cli`` is the ``wpcn`` command."""

import sys

from . import main

sys.exit(main())
