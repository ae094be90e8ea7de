"""Outputs are kept off inputs, however those are reached."""

import pytest

from pda.errors import InputError
from pda.files.paths import spare_inputs


@pytest.mark.parametrize("count", [2, 20])
def test_a_link_does_not_hide_an_input(tmp_path, count):
    inputs, targets = ([tmp_path / folder / str(k) for k in range(count)] for folder in ("in", "out"))
    spare_inputs(targets, inputs)
    (tmp_path / "in").mkdir(), (tmp_path / "alias").symlink_to("in")
    with pytest.raises(InputError, match="alias/0 is an input"):
        spare_inputs([tmp_path / "alias" / path.name for path in inputs], inputs)
    inputs[1].symlink_to(targets[0])
    with pytest.raises(InputError, match="out/0 is an input"):
        spare_inputs(targets, inputs)
