"""K-space as scanners and their tools store it."""

from pathlib import Path

import h5py
import ismrmrd
import numpy as np


def centered_fft(x, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def save_bart(stem, array):
    sides = array.shape + (1,) * (16 - array.ndim)
    Path(f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sides))} \n# Command\nfft -u 7 a b\n")
    Path(f"{stem}.cfl").write_bytes(array.astype("<c8").tobytes(order="F"))


def save_fastmri(path, kspace, mask=None):
    with h5py.File(path, "w") as file:
        file["kspace"] = kspace.astype(np.complex64)
        file["ismrmrd_header"] = b"<ismrmrdHeader/>"
        if mask is None:
            file["reconstruction_rss"] = np.ones((len(kspace), 4, 4), np.float32)
        else:
            file["mask"] = mask.astype(np.float32)


def save_ismrmrd(path, readouts, encoded, shown=None, center=None, trajectory="cartesian"):
    """`encoded` and `shown` are sizes (x, y, z). A readout is (samples of each coil, counters, flag, other fields)."""
    xsd = ismrmrd.xsd

    def space(x, y, z):
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=x, y=y, z=z), fieldOfView_mm=xsd.fieldOfViewMm(x=x, y=y, z=z)
        )

    lines = None if center is None else xsd.limitType(minimum=0, maximum=encoded[1] - 1, center=center)
    encoding = xsd.encodingType(
        encodedSpace=space(*encoded),
        reconSpace=space(*shown or encoded),
        encodingLimits=xsd.encodingLimitsType(kspace_encoding_step_1=lines),
        trajectory=xsd.trajectoryType(trajectory),
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=128_000_000)
    dataset = ismrmrd.Dataset(str(path))
    dataset.write_xml_header(xsd.ToXML(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])))
    for samples, counters, flag, fields in readouts:
        acquisition = ismrmrd.Acquisition.from_array(samples.astype(np.complex64), **fields)
        for name, value in counters.items():
            setattr(acquisition.idx, name, value)
        if flag:
            acquisition.set_flag(flag)
        dataset.append_acquisition(acquisition)
    dataset.close()


def save_data_exchange(path, sinograms, angles, units="degrees"):
    """From line integrals (slices, detectors, angles), under an uneven beam and a dark current."""
    rng = np.random.default_rng(0)
    beam, dark = rng.uniform(500, 900, sinograms.shape[:2]), rng.uniform(50, 90, sinograms.shape[:2])
    with h5py.File(path, "w") as file:
        file["exchange/data"] = beam * np.exp(-sinograms.transpose(2, 0, 1)) + dark
        file["exchange/data_white"] = np.stack([beam + dark - 1, beam + dark + 1])
        file["exchange/data_dark"] = np.stack([dark] * 3)
        file["exchange/theta"] = angles
        file["exchange/theta"].attrs["units"] = units
