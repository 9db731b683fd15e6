import numpy as np
from click.testing import CliRunner
from numba.core import event

import sarcd_xr
from sarcd_xr.cli import compile, main
from sarcd_xr.detectors.common.declaration import declared


def test_every_variant_names_options_that_exist():
    for name, variants in compile._VARIANTS.items():
        assert {option for options in variants for option in options} <= {*declared(name).keywords}


def test_nothing_is_left_to_compile(tmp_path):
    assert "flood: ready" in CliRunner().invoke(main, ["compile", "flood"]).output
    stack = sarcd_xr.simulate.flood_pair(shape=(96, 96))[0]
    sarcd_xr.ingest(stack, tmp_path / "stack.zarr")
    with event.install_recorder("numba:compile") as compiled:
        for images in (stack, sarcd_xr.open_stack(tmp_path / "stack.zarr")):
            assert np.any(images.sarcd.flood().change)
    assert not compiled.buffer
