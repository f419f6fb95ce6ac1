"""Real devices: non-linear harvesters, circuit power, stores, caps and causality."""
