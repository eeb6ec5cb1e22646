import h5py
import numpy as np
import pytest
from scipy.io import savemat

from helpers import rayleigh
from linkadapt import InvalidInputError
from linkadapt.files import containers
from linkadapt.files.channels import read_channels

H = rayleigh(0, 30, 8, 2).reshape(5, 6, 8, 2)


def save_matlab_73(path, **variables):
    """As MATLAB does: HDF5 behind a 512-byte header, axes reversed, complex as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            values = np.atleast_2d(values).T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file[name] = values
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, **variables):
    with h5py.File(path, "w") as file:
        for name, values in variables.items():
            file[f"run/{name}"] = values


def save_npz(path, **variables):
    with open(path, "wb") as file:
        np.savez_compressed(file, **variables)


SAVERS = {
    "npz": save_npz,
    "v5": lambda path, **variables: savemat(path, variables, appendmat=False),
    "v5 struct": lambda path, **variables: savemat(path, {"s": variables}, appendmat=False),
    "v7.3": save_matlab_73,
    "hdf5": save_hdf5,
}


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def save(**variables):
        SAVERS[request.param](path := tmp_path / "channels.dat", **variables)
        return path

    return save


def test_every_format_reads_alike(saved):
    file = read_channels(saved(csi=H, t_s=np.arange(5.0), Noise_Power=np.arange(1.0, 6)))
    assert (file.h == H).all()
    assert file.estimate(3).noise_power == 4
    assert file.estimate(3, snr_db=10).noise_power == pytest.approx(np.mean(abs(H[3]) ** 2) / 10)


def test_an_ambiguous_variable_lists_what_the_file_holds(saved):
    path = saved(first=H, second=2 * H)
    with pytest.raises(InvalidInputError, match=r"ambiguous.*--variable.*first' \[5, 6, 8, 2\]"):
        read_channels(path)
    with pytest.raises(InvalidInputError, match=r"no variable 'third'.*second"):
        read_channels(path, "third")
    assert (read_channels(path, "second").h == 2 * H).all()


def test_an_ambiguous_axis_order_is_named_and_can_be_given(saved):
    path = saved(H=H.transpose(0, 2, 3, 1).repeat(4, axis=3))
    with pytest.raises(InvalidInputError, match=r"axis order.*ambiguous.*--axes.*\[5, 8, 2, 24\]"):
        read_channels(path)
    assert (read_channels(path, axes="Time, RX, tx, subcarriers").h == H.repeat(4, axis=1)).all()
    with pytest.raises(InvalidInputError, match="names 3 axes"):
        read_channels(path, axes="sample,antenna,layer")


def test_integer_i_and_q_on_an_axis(saved):
    parts = np.stack([H.real, H.imag], axis=-1)[0].round().astype(np.int16)
    path = saved(h=parts)
    with pytest.raises(InvalidInputError, match="I and Q"):
        read_channels(path)
    assert (read_channels(path, axes="sample,antenna,layer,iq").h == H[:1].round()).all()


def test_a_file_cut_short_or_with_nan_is_named(saved):
    with pytest.raises(InvalidInputError, match="NaN or infinity in snapshot 2"):
        read_channels(saved(h=H * np.array([1, 1, np.nan, 1, 1])[:, None, None, None]))
    path = saved(h=H)
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(InvalidInputError, match=r"channels\.dat: cannot be read"):
        read_channels(path)


def test_an_array_past_the_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(containers, "MAX_VALUES", 100)
    with pytest.raises(InvalidInputError, match="limit of 100"):
        read_channels(saved(h=H))


@pytest.mark.parametrize("values", [H, H[0], H[0, 0], np.asfortranarray(H), H.astype(">c16")])
def test_npy(tmp_path, values):
    np.save(path := tmp_path / "h.npy", values)
    file = read_channels(path)
    assert (file.h == values).all()
    with pytest.raises(InvalidInputError, match="holds no noise_power"):
        file.estimate(0)


def test_axes_of_one_name_merge(tmp_path):
    np.save(path := tmp_path / "h.npy", H.reshape(5, 6, 4, 2, 2))
    assert (read_channels(path, axes="snapshot,sample,antenna,antenna,layer").h == H).all()


def test_nothing_is_unpickled_and_no_other_file_is_read(tmp_path):
    np.save(pickled := tmp_path / "h.npy", np.array([[{}, {}], [{}, {}]]))
    with pytest.raises(InvalidInputError, match="not an array of numbers"):
        read_channels(pickled)
    save_hdf5(other := tmp_path / "other.h5", h=H)
    with h5py.File(linking := tmp_path / "link.h5", "w") as file:
        file["h"] = h5py.ExternalLink(other, "run/h")
        file.create_dataset("raw", (2, 2, 1), "f4", external=[(other, 0, 16)])
    with pytest.raises(InvalidInputError, match="no variable 'h'"):
        read_channels(linking, "h")
    with pytest.raises(InvalidInputError, match="not an array of numbers"):
        read_channels(linking, "raw")


@pytest.mark.parametrize(("content", "message"), [(b"", "is empty"), (b"1,2,3", "is not a .npy")])
def test_other_files(tmp_path, content, message):
    (path := tmp_path / "h.npy").write_bytes(content)
    with pytest.raises(InvalidInputError, match=message):
        read_channels(path)
