"""Fields that wait on disk."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from pda.files.mapped import let_go
from pda.grids.grid import Grid
from pda.grids.space import Block, Space, Variable
from pda.parallel.comm import Comm
from pda.results.spool import Spool

STATUS = Path("/proc/self/status")


def mapped_bytes():
    text = STATUS.read_text()
    return 1024 * sum(int(text.split(kind)[1].split()[0]) for kind in ("RssFile:", "RssShmem:"))


@pytest.mark.skipif(not STATUS.exists(), reason="needs Linux's count of a process's memory")
def test_a_field_that_has_been_read_leaves_memory_and_keeps_its_values(tmp_path):
    variable, columns = Variable("t", Grid((1 << 20,), ("x",)), 2), np.arange(1 << 20)
    space, *slabs = (
        Space(Comm(), [Block((variable,), each, np.zeros_like, None)])
        for each in (columns, *np.split(columns, 2))
    )
    with ExitStack() as stack:
        spool = Spool(space, tmp_path, stack)
        for slab in slabs:
            spool.put("mean", slab.global_indices() * 1.0, slab)
        field = space.view(spool["mean"], "t")
        assert field.max() == space.size - 1
        before = mapped_bytes()
        let_go(field)
        assert before - mapped_bytes() > 0.8 * field.nbytes
        assert np.array_equal(field.ravel(), np.arange(space.size))
