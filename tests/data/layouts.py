"""Writers of one recording in the layouts of instruments and simulators, for the tests of the readers."""

import struct

import numpy as np
import pandas as pd
from scipy.io import netcdf_file, savemat

N, DT = 48, 0.02
T = DT * np.arange(N)
U = np.round(np.sin(7 * T), 4)
Y = np.round(2 + np.cos(5 * T), 4)
STAMPS = pd.Timestamp("2024-07-20 23:59:59.5") + pd.to_timedelta(20 * np.arange(N), "ms")


def rows(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


def lvm(x_columns="One", separator="\t", decimal=".", segments=1):
    text = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\n"
    text += f"X_Columns\t{x_columns}\n***End_of_Header***\t\n"
    gap = "\t" * (1 + (x_columns == "Multi"))
    for part in np.split(np.arange(N), segments):
        settings = {
            "Y_Unit_Label": ("N", "mm"),
            "X_Dimension": ["Time"] * 2,
            "X0": [T[part[0]]] * 2,
            "Delta_X": [DT] * 2,
        }
        text += "\t\nChannels\t2\t\t\n" + "".join(f"{key}\t{a}{gap}{b}\t\n" for key, (a, b) in settings.items())
        text += "***End_of_Header***\t\t\t\nX_Value\tforce\t" + "X_Value\t" * (x_columns == "Multi") + "y\tComment\n"
        pattern = {"No": "\t{1}\t{2}", "One": "{0:f}\t{1}\t{2}", "Multi": "{0:f}\t{1}\t{0:f}\t{2}"}[x_columns]
        text += rows(pattern, T[part], U[part], Y[part])
    return text.replace(".", decimal).replace("\t", separator)


def tektronix():
    settings = [f"Record Length,{N:e}", f"Sample Interval,{DT:e}", "Source,{}", "Vertical Units,{}", *[","] * (N - 4)]
    left, right = ([line.format(unit if "Units" in line else name) for line in settings] for name, unit in NAMES)
    return rows("{0},,{1:f},{2},,{3},,{1:f},{4},", left, T - 0.1, U, right, Y)


def comsol(heading, pattern):
    return f"% Model:  a.mph\n% Version:  COMSOL 6.1\n% {heading}\n" + rows(pattern, T.round(2), U, Y)


def long(heading, pattern, decimal="."):
    return (
        heading
        + "\n"
        + rows(pattern, np.tile(["force", "y"], N), STAMPS.repeat(2), np.ravel([U, Y], "F")).replace(".", decimal)
    )


NAMES = ("force", "N"), ("y", "mm")
CLOCK = STAMPS.strftime("%H:%M:%S.%f").str[:-3]
# Name of the file -> its text. The input is named force and the response y, unless `RENAMED` has them.
TEXTS = {
    "no_x.lvm": lvm("No"),
    "one_x.lvm": lvm(),
    "multi_x.lvm": lvm("Multi"),
    "segments.lvm": lvm("No", segments=3),
    "decimal_commas.lvm": lvm(decimal=","),
    "lvm_named.csv": lvm(separator=","),
    "rigol.csv": f"X,force,y,Start,Increment,\nSequence,N,mm,-0.1,{DT:e}\n" + rows("{},{},{},", range(N), U, Y),
    "rigol_no_index.csv": f"force,y,Start,Increment,\nVolt,Volt,-0.1,{DT:e}\n" + rows("{},{},", U, Y),
    "rigol_t0.csv": f"force,y,t0 =-1.0e-01, tInc = {DT:e},\n" + rows("{},{},,", U, Y),
    "tektronix.csv": tektronix(),
    "tektronix_header.csv": f"Model,MSO54\nSample Interval,{DT}\n\nTIME,force,y\n" + rows("{:e},{},{}", T, U, Y),
    "yokogawa.csv": f'"Model","DLM"\n"TraceName","force ","y"\n"BlockSize",{N},{N}\n"VUnit","N","mm"\n'
    + f'"HResolution",{DT},{DT}\n"HOffset",-0.1,-0.1\n"HUnit","s","s"\n\n'
    + rows(",{},{}", U, Y),
    "picoscope.csv": "Time,force,y\n(ms),(N),(mm)\n\n" + rows("{:f},{},{}", 1000 * T, U, Y),
    "keysight.csv": "x-axis,force,y\nsecond,Volt,Volt\n" + rows("{:+E},{},{}", T, U, Y),
    "rate_in_settings.csv": "Logger,7\nSampling rate: 0.05 kHz\nforce,y\n" + rows("{},{}", U, Y),
    "pairs.log": "=~= PuTTY log =~=\nBaud: 9600\n" + rows("t: {:.2f}, force: {}N, y: {} mm", T, U, Y),
    "pairs_with_spaces.txt": rows("millis={:.0f} force={} y={}", 1000 * T + 517, U, Y),
    "pair_on_each_line.txt": rows("{0} -> force:{1}\n{0} -> y:{2}", CLOCK, U, Y),
    "stamped.txt": "23:59:59.100 -> Ready\n23:59:59.200 -> force,y\n" + rows("{} -> {},{}", CLOCK, U, Y),
    "forces.dat": "# Force\n# Time \t(force y)\n" + rows("{:g}\t({} {})", T, U, Y),
    "U": "# Probe 0 (1 0 0)\n#  Probe  0\n#  Time\n" + rows("  {:g}  ({} {} -1e300)", T, U, Y),
    "p": "# Probe 0 (1 0 0)\n# Probe 1 (2 0 0)\n#  Time  0  1\n" + rows("  {:g}  {}  {}", T, U, Y),
    "fluent.out": '"a-rfile"\n"Time Step" "y etc.."\n("Time Step" "force" "y" "flow-time")\n'
    + rows("{} {} {} {:g}", range(N), U, Y, T),
    "comsol.txt": comsol("Time (s)   Total force (N), Point: 1 Gap (m)", "{:<13}{:<26}{}"),
    "comsol_unaligned.txt": comsol("Time (s) Total force (N), Point: 1 Gap (m)", "{} {} {}"),
    "comsol.csv": comsol('Time (s),"Total force (N), Point: 1",Gap (m)', "{},{},{}"),
    "comsol_points.txt": "% Model:  a.mph\n% Version:  COMSOL 6.1\n% x  "
    + " ".join(f"T (K) @ t={t:g}" for t in T)
    + "".join(f"\n{x} " + " ".join(map(str, values)) for x, values in enumerate((U, Y))),
    "historian.csv": long("tag,time,value", "{},{:%Y-%m-%d %H:%M:%S.%f},{}"),
    "influx.csv": long("_time,_value,_field,_measurement", "{1:%Y-%m-%dT%H:%M:%S.%f}Z,{2},{0},rig"),
    "historian_in_german.csv": long("Was;Zeit;Betrag", "{};{:%Y-%m-%d %H:%M:%S.%f};{}", ","),
    "by_tag.csv": "TagName,t,Value\n" + rows("force,{:g},{}", T, U) + rows("y,{:g},{}", T, Y),
    "rostopic.csv": "%time,field.header.seq,field.header.stamp,force,y\n"
    + rows("{0},{1},{0},{2},{3}", STAMPS.as_unit("ns").astype("int64"), range(7, N + 7), U, Y),
    "cycler.csv": "Cycle Number,Step Index,Step Time (h),Test Time (ms),force,y,Resistance\n"
    + rows("1,{},{:.9f},{:.0f},{},{},{}", T // 0.5, T % 0.5 / 3600, 1000 * T, U, Y, np.where(T > 0.9, "0.02", "")),
    "basytec.txt": "~Resultfile\n~\n~Time[h]\tDataSet\tforce\tU[V]\n"
    + rows("{}\t{}\t{}\t{}", T / 3600, range(N), U, Y),
    "tracker.txt": "#multi:\n\tmass A\tmass B\nt\tx\tx\n" + rows("{:E}\t{}\t{}", T, U, Y),
    "calendar.csv": "year,month,day,hour,minute,second,force,y\n" + rows("{:%Y,%m,%d,%H,%M,%S.%f},{},{}", STAMPS, U, Y),
    "text_named.xls": "t\tforce\ty\n" + rows("{:g}\t{}\t{}", T, U, Y),
}
RENAMED = {
    "U": ("0_x", "0_y"),
    "p": ("0", "1"),
    **dict.fromkeys(("comsol.txt", "comsol_unaligned.txt", "comsol.csv"), ("Total force (N), Point: 1", "Gap (m)")),
    "comsol_points.txt": ("T (K) 1", "T (K) 2"),
    "basytec.txt": ("force", "U[V]"),
    "tracker.txt": ("x", "x_2"),
    "sound.wav": ("channel1", "channel2"),
}


def tdms(path, groups=(("a", "force"), ("a", "y"))):
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(path) as writer:
        for (group, name), values, (_, unit) in zip(groups, (U, Y), NAMES, strict=True):
            settings = {"wf_increment": DT, "wf_start_offset": 0.0, "unit_string": unit}
            writer.write_segment([ChannelObject(group, name, values, settings)])


def mdf(path, version="4.10"):
    from asammdf import MDF, Signal

    with MDF(version=version) as file:
        for values, (name, unit) in zip((U, Y), NAMES, strict=True):
            file.append([Signal(values, T, unit, name)])
        file.save(path).rename(path)


def uff(path, binary=0, kind=1):
    import pyuff

    for values, (name, unit) in zip((U, Y), NAMES, strict=True):
        record = {"type": 58, "binary": binary, "id1": name, "func_type": kind, "x": T, "data": values}
        record |= {"rsp_node": 1, "rsp_dir": 3, "ref_node": 0, "ref_dir": 0, "rsp_ent_name": "a", "ref_ent_name": "a"}
        record |= {"abscissa_spacing": 1, "abscissa_spec_data_type": 17, "ordinate_spec_data_type": 1}
        pyuff.UFF(str(path)).write_sets(record | {"orddenom_spec_data_type": 0, "ordinate_axis_units_lab": unit})


def wav(path):
    from scipy.io import wavfile

    wavfile.write(path, round(1 / DT), np.column_stack([U, Y]))


def netcdf(path, opener=netcdf_file):
    with opener(path, "w") as file:
        file.createDimension("step", N)
        clock, force, y = (file.createVariable(*one, ("step",)) for one in (("when", "d"), ("force", "d"), ("y", "h")))
        clock[:], force[:], y[:] = T / 60, U, np.round((Y - 2) * 1e4)
        clock.units, force.units, y.units = "minutes since 2024-01-15 06:00:00", "N", "mm"
        y.scale_factor, y.add_offset = np.float64(1e-4), np.float64(2)


def netcdf4(path):
    from h5netcdf.legacyapi import Dataset

    netcdf(path, Dataset)


def hdf5(path):
    import h5py

    with h5py.File(path, "w") as file:
        for name, values, unit in (("time", 1000 * T, "ms"), ("force", U, "N"), ("y", Y, "mm")):
            file.create_dataset(name, data=values).attrs["units"] = unit


def xls(path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for row, cells in enumerate([("t", "force", "y"), *zip(T, U, Y, strict=True)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path)


def modelica(path, transposed=True):
    """Written byte by byte, with an event between two output points, a parameter, and `y` as a negated alias."""
    names, described = ["time", "force", "y", "k"], ["[s]", "Force [N]", "Gap [mm|m]", ""]
    data = np.column_stack([T, U, -Y])
    data = np.vstack([data[:9], [[0.171, 9, 9]] * 2, data[9:], data[-1:]])
    index = np.array([[0, 1, 0, -1], [2, 2, 0, -1], [2, -3, 0, -1], [1, 2, 0, 0]])
    matrices = {"name": names, "description": described, "dataInfo": index, "data_1": np.eye(2), "data_2": data}
    with open(path, "wb") as file:
        for key, value in (
            {"Aclass": ["Atrajectory", "1.1", "", "binTrans" if transposed else "binNormal"]} | matrices
        ).items():
            text = isinstance(value, list)
            matrix = np.array([list(line.ljust(12).encode()) for line in value], "u1") if text else value.astype("<f8")
            matrix = matrix.T if transposed and key != "Aclass" else matrix
            file.write(struct.pack("<5i", 51 * text, *matrix.shape, 0, len(key) + 1) + f"{key}\0".encode())
            file.write(matrix.tobytes("F"))


def structs(*elements):
    """A MATLAB structure array."""
    return np.array([[tuple(one.values()) for one in elements]], [(key, object) for key in elements[0]])


def cells(*elements):
    array = np.empty((len(elements), len(elements[0])), object)
    for index in np.ndindex(array.shape):
        array[index] = elements[index[0]][index[1]]
    return array


def iddata(inputs, outputs, **more):
    from scipy.io.matlab import MatlabObject

    fields = {"Domain": "Time", "InputData": cells(inputs), "OutputData": cells(outputs), "Ts": cells([1000 * DT])}
    fields |= {"InputName": cells(["force"]), "OutputName": cells(["y"]), "TimeUnit": "milliseconds"}
    return MatlabObject(structs(fields | {"InputUnit": cells(["N"]), "OutputUnit": cells(["mm"])} | more), "iddata")


def objects(path, version, make):
    from matio import save_to_mat

    save_to_mat(str(path), make(), version=version)


def timeseries():
    from matio.utils.matclass import MatlabOpaque

    def one(name, values):
        clock = {"Units": np.array(["seconds"]), "Start_": np.zeros((1, 1)), "Increment_": np.full((1, 1), DT)}
        info = MatlabOpaque(clock | {"Length": np.full((1, 1), float(N))}, "tsdata.timemetadata")
        return MatlabOpaque({"Name": np.array([name]), "TimeInfo": info, "Data_": values[:, None]}, "timeseries")

    return {"a": one("force", U), "y": one("unnamed", Y)}


def table():
    return {"log": pd.DataFrame({"t": T, "force": U, "y": Y})}


def timetable():
    return {"log": pd.DataFrame({"force": U, "y": Y}, index=pd.Index(STAMPS.as_unit("ns"), name="Time"))}


def logged(name, values, t=T):
    return {"time": t[:, None], "signals": {"values": values[:, None], "label": name}}


WORKSPACES = {
    "scope.mat": {"s": {"time": T, "signals": structs({"values": U, "label": "force"}, {"values": Y, "label": "<y>"})}},
    "to_workspace.mat": {"force": logged("", U), "y": logged("", Y), "tout": T},
    "without_time.mat": {"force": logged("", U, T[:0]), "y": logged("", Y, T[:0]), "tout": T},
    "dspace.mat": {
        "rec": {
            "X": structs({"Data": 2 * T}, {"Data": T}),
            "Y": structs(
                *(
                    {"Name": name, "Unit": unit, "Data": one, "XIndex": 2}
                    for (name, unit), one in zip(NAMES, (U, Y), strict=True)
                )
            ),
        }
    },
    "iddata.mat": {"z": iddata([U[:, None]], [Y[:, None]]), "copy": np.column_stack([T, U, Y])},
    "shaft_speed.mat": {"bearing": {"rate": 25.0, "sr": 1 / DT, "force": U, "y": Y}},
}
# Name of the file -> what writes it.
WRITERS = {
    **{name: lambda path, text=text: path.write_text(text, "utf-8") for name, text in TEXTS.items()},
    **{name: lambda path, content=content: savemat(path, content) for name, content in WORKSPACES.items()},
    **{
        f"{make.__name__}_{version}.mat": lambda path, version=version, make=make: objects(path, version, make)
        for make in (table, timetable, timeseries)
        for version in ("v7", "v7.3")
    },
    "dymola.mat": modelica,
    "dymola_normal.mat": lambda path: modelica(path, transposed=False),
    "waveforms.tdms": tdms,
    "two_groups.tdms": lambda path: tdms(path, (("in", "force"), ("out", "y"))),
    "asam.mf4": mdf,
    "asam3.dat": lambda path: mdf(path, "3.30"),
    "text.uff": uff,
    "binary.txt": lambda path: uff(path, binary=1),
    "sound.wav": wav,
    "classic.nc": netcdf,
    "netcdf4.nc": netcdf4,
    "netcdf4.h5": netcdf4,
    "units.h5": hdf5,
    "excel97.xls": xls,
}
