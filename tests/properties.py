"""Hypothesis, seeded. Without it, property tests are skipped, and the others in their files run."""

from unittest import mock

import pytest

__all__ = ["arrays", "given", "settings", "st"]

try:
    from hypothesis import given, settings
    from hypothesis import strategies as st
    from hypothesis.extra.numpy import arrays
except ImportError:
    arrays = st = mock.MagicMock()

    def given(*_, **__):
        return pytest.mark.skip("hypothesis is not installed")

    settings = given
else:
    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=25, database=None
    )
    settings.load_profile("seeded")
