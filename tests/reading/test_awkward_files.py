"""Made-up files in `../shared/files`, one for each fault that logs from labs and plants have shown."""

import re

import pytest

import sysidkit as sk
from logs import channels, noted
from systems import SHARED

FILES = SHARED.parent / "files"
pytestmark = pytest.mark.skipif(not FILES.is_dir(), reason="the made-up files in ../shared/files are absent")
U_Y = {"inputs": "u", "outputs": "y"}


@pytest.mark.parametrize(
    ("name", "options", "rows", "dt", "starts", "note"),
    [
        ("mat_v7_object_beside_arrays.mat", U_Y, 20, 0.01, {"y": [100]}, "'T.t'"),
        ("mat_v7_table.mat", {}, 20, 0.01, {"T.y": [100]}, None),
        ("mat_v73_table.mat", {}, 20, 0.01, {"T.y": [100]}, None),
        ("mat_v73_datetime.mat", U_Y, 20, 60, {"y": [100]}, None),
        ("mat_v73_order.mat", {"inputs": "col1", "outputs": "col2"}, 20, 1, {"log.speed": [100]}, "assumed"),
        ("mat_two_runs_time.mat", {"inputs": "fast.u", "outputs": "fast.y"}, 20, 0.01, {}, None),
        ("mat_dspace.mat", {}, 20, 0.01, {"volt": [0, 1], "speed": [100]}, None),
        ("mat_scope_labels.mat", {"inputs": "volt", "outputs": "speed"}, 20, 0.01, {"speed": [100]}, None),
        ("mat_sparse.mat", U_Y, 20, 1, {"y": [100]}, "K cannot be read"),
        ("mat_dymola.mat", {"inputs": "volt", "outputs": "speed"}, 20, 0.01, {"speed": [100]}, None),
        ("mat_matrix_and_x0.mat", {"outputs": ["y.1", "y.2"]}, 100, 1, {"y.1": [100, 101, 102]}, "assumed"),
        ("names_with_spaces.txt", {}, 8, 0.1, {"Voltage": [12], "Motor speed": [1000]}, None),
        ("fixed_width_gap.txt", {}, 8, 1, {"u": [1, 2, 1, None], "y": [50, 51, 52, 53]}, None),
        ("long_format.csv", {"outputs": "value", "resample": 60}, 6, 60, {"valve": [50], "temp": [20]}, "long form"),
        ("long_blocks.csv", {"outputs": "state", "resample": 60}, 6, 60, {"sensor.temp": [20]}, "'entity_id'"),
        ("influx.csv", {"outputs": "_value", "resample": 60}, 8, 60, {"_value": [20, 21]}, None),
        ("mm_ss.csv", {}, 12, 10, {}, None),
        ("millis.csv", {"inputs": "pwm", "outputs": "speed"}, 8, 0.02, {}, None),
        ("cassy.txt", {}, 8, 0.1, {}, None),
        ("preamble_fs.csv", {}, 8, 0.001, {}, None),
        ("ts_in_ms.csv", U_Y, 9, 0.01, {}, None),
        ("tek_side_header.csv", {}, 10, 0.002, {"col5": [0, 0.25]}, None),
        ("energyplus.csv", {}, 8, 900, {"ROOM:Zone Air Temperature": [20]}, None),
        ("asctime.csv", U_Y, 12, 60, {}, None),
        ("zone_name.csv", U_Y, 5, 3600, {}, None),
        ("arduino_monitor.txt", {}, 8, 1, {"col2": [100], "col3": [20]}, None),
        ("header_repeated.csv", {}, 20, 1, {}, "comes again"),
        ("spice_names.txt", {}, 8, 0.001, {"V(in)": [0, 1], "V(out)": [0, 0.1]}, None),
        ("ngspice_rule.txt", {}, 8, 0.001, {"Index": [0, 1], "v(out)": [0, 0.1]}, None),
        ("midnight.csv", {"resample": 1800}, 8, 1800, {}, "midnight"),
        ("newest_first.csv", {}, 10, 60, {"y": [0, 1]}, "newest first"),
        ("stray_nul.txt", {}, 8, 3, {"Kanal 1": [1.05]}, "NUL"),
        ("hobo_events.csv", {"resample": 3600}, 400, 3600, {"Temp, °C": [20]}, "Left out.*Coupler"),
        ("long_preamble.csv", {"header": 451}, 8, 1, {}, None),
        ("gbk.csv", {}, 8, 1, {}, "option encoding"),
        ("lvm_uut_tag.lvm", {}, 10, 0.01, {}, None),
        ("lvm_x_unit_ms.lvm", {}, 5, 0.01, {}, None),
        ("lvm_frequency.lvm", {}, 5, 10, {}, "Frequency"),
        ("lvm_unnamed_channel.lvm", {"outputs": "y"}, 5, 0.01, {"y": [50, 51, 52]}, None),
        ("lvm_trimmed.lvm", {}, 5, 0.01, {}, "trimmed"),
        ("lvm_escape.lvm", {}, 5, 0.01, {"Force, left": [0, 1]}, None),
        ("hdf5_uint16_full_scale.h5", {"outputs": "adc"}, 20, 0.01, {"adc": [0, 65535, 0]}, None),
        ("nc_uint16_full_scale.nc", {"outputs": "adc"}, 8, 0.1, {"adc": [0, 65535, 0]}, "readings"),
        ("nc_missing_value_double.nc", {"outputs": "p"}, 8, 1, {"p": [0, None]}, None),
        ("nc_packed_valid_range.nc", {"outputs": "p"}, 8, 1, {"p": [20, 21, 22]}, "unpacked units"),
        ("nc_group_parent_time.nc", {"group": "run"}, 8, 0.5, {}, None),
        ("nc_since_capital.nc", {}, 8, 3600, {}, None),
        ("hdf5_compound.h5", {}, 20, 0.01, {"log.u": [0, 1], "log.y": [100]}, None),
        ("xlsx_formulas_no_cache.xlsx", U_Y, 20, 0.01, {}, "no value at all"),
        ("xlsx_clock_past_24h.xlsx", {}, 20, 3600, {}, None),
        ("plain.parquet", {}, 20, 0.01, {"y": [100]}, None),
        ("plain.npz", {}, 20, 0.01, {"y": [100]}, None),
        ("plain.csv.gz", {}, 20, 0.01, {"y": [100]}, None),
    ],
)
def test_read(name, options, rows, dt, starts, note):
    data, notes = noted(FILES / name, **options)
    assert (data.sizes["time"], data.attrs["dt"]) == (rows, pytest.approx(dt))
    assert {key: channels(data)[key][: len(values)] for key, values in starts.items()} == starts
    assert re.search(note or "^$", notes)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("long_format.csv", {}, "the column 'tag'"),
        ("date_unknown_layout.csv", U_Y, "1 gap .the first after data row 4"),
        ("two_time_columns.csv", U_Y, "'u' steps by 0.1, 'y' steps by 0.5"),
        ("octave_text.mat", {}, "Octave"),
        ("lvm_rate_change.lvm", {}, "Delta_X is 0.01 and then 0.5"),
        ("lvm_hours_apart.lvm", {}, "1 gap.*to 16200"),
        ("hdf5_groups.h5", {}, "'run'.*option group"),
    ],
)
def test_refused(name, options, message):
    with pytest.raises(sk.SysidError, match=message):
        sk.read(FILES / name, **options)
