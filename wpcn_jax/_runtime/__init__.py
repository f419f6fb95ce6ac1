"""Batching, compiled programs and JAX's transformations. Nothing here knows any mathematics.

``model.py`` says what a model supplies. Its arrays have draws last, ``(K, B)`` per user and
``(B,)`` per draw, so that every operation and every sum over users vectorises.
"""
