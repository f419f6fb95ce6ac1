"""The network, its rates, the objectives and the results. Nothing here knows a solver."""
