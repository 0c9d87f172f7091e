import numba
import numpy as np
import pytest

from edgeforce.numerics.fields import Fields, length_of, viewer


class Mean(Fields):
    count: int
    value: float


mean_at = viewer(Mean)


def include(memory, offset, value):
    mean = mean_at(memory, offset)
    mean.count += 1
    mean.value += (value - mean.value) / mean.count


def test_python_and_a_kernel_share_the_same_fields():
    memory = np.zeros(1 + 2 * length_of(Mean))
    include(memory, 3, 2.0)
    numba.njit(include)(memory, 3, 5.0)
    mean = mean_at(memory.copy(), 3)
    assert (mean.count, mean.value) == (2, 3.5)
    assert memory[4] == 3.5 and not memory[:3].any()


def test_python_refuses_fields_that_do_not_fit():
    with pytest.raises(ValueError):
        mean_at(np.zeros(3), 2)
