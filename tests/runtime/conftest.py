import pytest

from wpcn_jax._runtime import blocks, choice


@pytest.fixture
def efforts(monkeypatch):
    """The effort of the code that each piece of a plain call runs on. Nothing is found stored."""
    seen, run = [], blocks.Pipeline.run
    monkeypatch.setattr(blocks.Pipeline, "is_kept", lambda self: False)
    monkeypatch.setattr(
        blocks.Pipeline, "run", lambda self, *given: seen.append(self.effort) or run(self, *given)
    )
    choice._account.cache_clear()
    yield seen
    choice._account.cache_clear()
