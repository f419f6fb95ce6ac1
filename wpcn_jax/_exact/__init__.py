"""The exact solver. ``docs/algorithms.md`` has the maths.

Arrays here are ``(K, B)`` per user and ``(B,)`` per draw: with draws last, every operation and
every sum over users vectorises. Rates are in nats.
"""
