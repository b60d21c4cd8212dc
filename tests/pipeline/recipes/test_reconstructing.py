import signal

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
import xarray
from skimage.transform import iradon, radon

import clearstack
import problems
from commands import start, summary, wait_for
from scenes import noisy, pan, rms
from tiling import recipe_of, share_of_declared_memory

ANGLES = np.arange(60) * 3.0
INSIDE = np.add.outer(*[(np.arange(40) - 20) ** 2] * 2) < 16**2
VOLUME = pan(11, 40, 40) * INSIDE


def projected(angles=ANGLES):
    return np.stack([radon(one, angles).T for one in VOLUME])


def test_nonlocal_weights_gain_on_the_phantom():
    phantom = problems.projected()
    nltv, nlh1, fbp = (
        phantom.psnr(clearstack.reconstruct(phantom.damaged, **phantom.told, method=method))
        for method in (None, "nlh1", "fbp")
    )
    assert fbp > phantom.psnr(iradon(phantom.damaged[0].T, phantom.told["angles"])) - 0.3
    assert nltv > fbp + 5
    assert nlh1 > fbp + 3


@pytest.mark.parametrize(
    "angles", [ANGLES, np.arange(100) * 3.6, np.r_[ANGLES, 1:60:3][::-1], np.arange(40) * 4.5]
)
def test_any_order_of_axes_and_any_spread_of_angles(angles):
    sinograms = projected(angles)
    expected = clearstack.reconstruct(sinograms, angles, method="fbp")
    assert rms(expected, VOLUME) < 9
    for axes in ((0, 2, 1), (1, 0, 2)):
        found = clearstack.reconstruct(sinograms.transpose(axes), np.radians(angles), method="fbp")
        np.testing.assert_allclose(found, expected, atol=0.01)


def test_an_axis_off_the_middle_and_dead_pixels():
    sinogram = np.roll(projected()[0], 3, 1).astype(float) * 1e-9
    sinogram[7, 20] = np.inf
    assert rms(clearstack.reconstruct(sinogram, center=23) * 1e9, VOLUME[0]) < 5
    assert rms(clearstack.reconstruct(sinogram) * 1e9, VOLUME[0]) > 20


def test_a_lazy_xarray_of_integer_projections():
    counts = projected().swapaxes(0, 1).astype(np.uint16)
    given = xarray.DataArray(
        da.from_array(counts, 7), {"theta": ANGLES, "y": np.arange(11) / 2}, ("theta", "y", "x")
    )
    result = clearstack.reconstruct(given, given.theta, method="fbp")
    assert (result.dims, result.dtype, type(result.data)) == (("z", "y", "x"), np.float32, da.Array)
    np.testing.assert_array_equal(result.z, given.y)
    np.testing.assert_array_equal(result, clearstack.reconstruct(counts, ANGLES, method="fbp"))


def test_a_job_on_projections_with_their_angles_in_the_same_file(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = noisy(projected(), 20).swapaxes(0, 1), ANGLES
    (tmp_path / "job.toml").write_text(
        'inputs = "scan.h5:/exchange/data"\noutput = "out.tif"\nspacing = [1, 0.5, 0.25]\n'
        '[[steps]]\ndo = "reconstruct"\nmethod = "fbp"\nangles = "scan.h5:/exchange/theta"\n'
        '[[steps]]\ndo = "denoise"'
    )
    assert clearstack.run(tmp_path / "job.toml")["done"] == 1
    assert rms(tifffile.imread(tmp_path / "out.tif"), VOLUME) < 9
    result = clearstack.open(tmp_path / "out.tif")
    assert [float(result[axis][1]) for axis in "zyx"] == [0.5, 0.25, 0.25]


def test_a_killed_run_goes_on_to_the_same_result(tmp_path):
    np.save(tmp_path / "in.npy", given := noisy(np.tile(projected(), (4, 1, 1)), 20))
    np.savetxt(tmp_path / "angles.tlt", ANGLES)
    words = "reconstruct", tmp_path / "in.npy", tmp_path / "out.npy", "--angles", tmp_path / "angles.tlt"
    process = start(*words, "--workers", 1)
    wait_for(lambda: len(list(tmp_path.glob("**/done/*"))) > 1, process)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    done = summary(*words)
    assert (done["kind"], done["tiles_reused"] > 0) == ("volume", True)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), clearstack.reconstruct(given, ANGLES))


@pytest.mark.parametrize("method", ["nltv", "fbp"])
def test_a_slice_takes_the_memory_that_it_declares(method):
    sinogram = problems.projected(160).damaged
    clearstack.reconstruct(sinogram[:, ::8, ::8], method=method)
    assert 0.4 < share_of_declared_memory(recipe_of(sinogram, "reconstruct", method=method), sinogram) <= 1


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_blank_sinogram(value):
    assert not clearstack.reconstruct(np.full((9, 12), value)).any()


@pytest.mark.parametrize(
    ("axes", "options", "cause"),
    [
        ((0, 1, 2), {"angles": ANGLES[1:]}, "59 angles for data of the shape"),
        ((0, 1, 2), {"angles": "0:0"}, "all the same"),
        ((0, 1, 2), {"angles": "half a turn"}, "neither a range nor a file"),
        ((0, 1, 2), {"center": 40}, "from 0 to 39"),
        ((0, 1, 2), {"method": "idd"}, "use one of nltv"),
        ((0, 2, 1), {}, "seem to be columns: .* 0:180:60"),
        ((1, 2, 0), {"angles": "0:180:60", "center": -1}, "column, from 0"),
        ((1, 2, 0), {"angles": "0:180:60", "center": 11}, "from 0 to 10"),
    ],
)
def test_what_does_not_fit_is_refused(axes, options, cause):
    with pytest.raises(ValueError, match=cause):
        clearstack.reconstruct(projected().transpose(axes), **options)


def test_projections_are_not_taken_for_sinograms():
    cone = projected() * np.arange(11)[:, None, None]
    with pytest.raises(ValueError, match=r"frames seem to be projections: .* 0:180:60"):
        clearstack.reconstruct(cone.swapaxes(0, 1))
