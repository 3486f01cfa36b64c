import pickle
import platform
import re

import jax
import numpy as np
import pytest
from iced_x86 import CpuidFeature
from jax.experimental import serialize_executable

from containers import portable

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86-64 programs are baked")


def test_a_program_is_marked_only_if_it_keeps_to_the_common_instructions(monkeypatch):
    values = np.arange(64, dtype="f4")
    program = pickle.dumps(serialize_executable.serialize(jax.jit(lambda x: 2 * x + 1).lower(values).compile()))
    used = portable.instruction_sets(program)
    assert used & {CpuidFeature.AVX, CpuidFeature.SSE}

    monkeypatch.setattr(portable, "INSTRUCTION_SETS", used)
    marked = portable.made_portable(program)
    (listing,) = re.findall(rb"\+64bit(?:,[+-][\w.-]+)+", marked)
    assert b"sse2" in set(re.findall(rb"\+([^,]+)", listing)) <= portable.FEATURES
    np.testing.assert_array_equal(
        serialize_executable.deserialize_and_load(*pickle.loads(marked))(values), 2 * values + 1
    )

    monkeypatch.setattr(portable, "INSTRUCTION_SETS", used - {CpuidFeature.AVX, CpuidFeature.SSE})
    assert portable.made_portable(program) is None
