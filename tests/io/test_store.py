import dataclasses
import datetime
import io
import json
import math
import os
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import optisense as osn
from optisense.io.atomic import atomic_write
from optisense.io.results import archive, store
from optisense.study.results import Results
from optisense.study.runs import Failure, Labels, Run

VERSION_1 = Path(__file__).parents[1] / "data" / "version-1.osn"
SYSTEM = osn.RandomLTI(4, 12)
FULL = osn.Design(
    indices=np.array([7, 2]),
    positions=np.array([[10.5, 350.0], [-0.1, 20.0]]),
    weights=np.array([0.25, 0.75]),
    information=np.array([[2.0, 1e-300], [1e-300, 0.0]]),
    value=math.inf,
    bound=-1 / 3,
    efficiency=0.0,
    status="singular: use more sensors",
    history=(math.inf, 0.1),
    seconds=1.5,
    criterion="DOptimality",
    selector="Auto(seed=4)",
    solver="CLARABEL",
    stages=np.array([0, 1]),
    names=("Tromsø", "=1+1"),
    grades=("fine", "rough"),
    price=7.0,
    reduction={"order": 2, "full_order": 900, "error": 1e-7},
    times=np.array([0.0, 1.0]),
    trajectories=np.arange(8.0).reshape(2, 2, 2),
    controls=np.ones((2, 2, 1)),
    states=np.arange(12.0).reshape(2, 2, 3),
    certificate="all paths",
)


@pytest.fixture(scope="module")
def results():
    criteria = {"D": osn.DOptimality(), "K": osn.KalmanTrace()}
    systems = {"lti": SYSTEM, "static": osn.Regression(np.vander(np.linspace(-1, 1, 9), 3))}
    return osn.Study(
        systems, None, criteria, [osn.Greedy(), osn.RandomSelector(seed=3)], [2, 4, 99]
    ).run()


def reloaded(item, path):
    item.save(path)
    return osn.load(path)


def altered(path, change):
    """The version-1 file, after `change(manifest, members)`."""
    with zipfile.ZipFile(VERSION_1) as source:
        members = {name: source.read(name) for name in source.namelist()}
    manifest = json.loads(members.pop("optisense.json"))
    change(manifest, members)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name, data in ({"optisense.json": json.dumps(manifest)} | members).items():
            target.writestr(name, data)
    return path


def test_every_field_of_a_design_is_stored(tmp_path):
    loaded = reloaded(FULL, tmp_path / "a.osn")
    for field in dataclasses.fields(FULL):
        if field.name not in ("problem", "_saved"):
            ours, theirs = getattr(FULL, field.name), getattr(loaded, field.name)
            assert ours is not None and field.name in store._DESIGN, (
                "a new field needs a new format version"
            )
            assert type(ours) is type(theirs) and np.array_equal(ours, theirs)
    assert loaded == FULL and hash(loaded) == hash(FULL) and not loaded.weights.flags.writeable


def test_the_version_1_file_still_loads():
    loaded = osn.load(VERSION_1)
    assert loaded[0] == FULL and loaded[0].seconds == 1.5
    assert list(loaded.to_frame()["status"]) == [FULL.status, "optimal", "failed: too many"]
    assert list(loaded.to_frame()["n_sensors"]) == [
        ("a", 1, None, frozenset([2.5])),
        2,
        "2024-01-31",
    ]
    line = loaded.best(n_sensors=2)
    assert sorted(line.indices) == [0, 2] and line.value == pytest.approx(-math.log(4))
    assert line.to_frame()["x"].abs().tolist() == [1, 1] and line.counts().tolist() == [1, 1]
    assert loaded.provenance["versions"]["optisense"] == "0.1.0"
    assert loaded.provenance["seeds"] == {"selector": {"Auto": 0, "by hand": 4}}
    with pytest.warns(UserWarning, match="no dynamics"):
        np.testing.assert_allclose(
            loaded.cross_table(), [[math.inf, math.nan], [-math.log(4), 1.0]]
        )


@pytest.mark.parametrize(
    "sensors, count",
    [
        (osn.PointSensors(), 1),
        (osn.CellSensors(max_density=4), 20),
        (osn.ScanningSensors(osn.PointSensors(), 2), 3),
        (osn.MobileSensors(max_speed=0.5, resolution=8), 1),
    ],
)
def test_each_kind_of_design_loads_equal(tmp_path, sensors, count):
    design = osn.select(osn.examples.moving_source(4), count, sensors=sensors)
    loaded = reloaded(design, tmp_path / "a.osn")
    assert loaded == design and loaded.problem is None and loaded.provenance == design.provenance
    assert (
        loaded.to_frame().equals(design.to_frame()) and (loaded.counts() == design.counts()).all()
    )
    loaded.save(tmp_path / "b.osn")
    assert (tmp_path / "a.osn").read_bytes() == (tmp_path / "b.osn").read_bytes()


def test_loaded_results_answer_like_the_original(tmp_path, results):
    loaded = reloaded(results, tmp_path / "a.osn")
    assert (
        loaded == results and loaded != results.where(n_sensors=2) and repr(loaded) == repr(results)
    )
    assert loaded.to_frame().equals(results.to_frame())
    labels = {"system": "lti", "criterion": "K"}
    assert loaded.best(**labels) == results.best(**labels) and loaded.where(
        **labels
    ) == results.where(**labels)
    with pytest.warns(UserWarning, match="K cannot score designs of static"):
        pandas.testing.assert_frame_equal(loaded.cross_table(), results.cross_table())
    assert loaded.provenance == results.provenance
    assert loaded.provenance["seeds"]["selector"] == {"RandomSelector(seed=3)": 3}
    assert loaded.provenance["versions"]["numpy"] == np.__version__


def test_results_differ_by_designs_and_not_by_time():
    first, again, other = (
        osn.Study(SYSTEM, selectors={"r": osn.RandomSelector(seed)}, n_sensors=[3, 99]).run()
        for seed in (1, 1, 2)
    )
    assert first == again and first != other


ATOMS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.dates()
    | st.binary()
    | st.fractions()
)
LABELS = st.recursive(
    ATOMS | st.just(np.int32(3)) | st.builds(object), lambda inner: st.tuples(inner, inner)
)


@given(LABELS)
def test_any_label_survives(tmp_path_factory, label):
    found = Results([Run(Labels("s", "c", "m", label), Failure("none"))], {})
    path = tmp_path_factory.getbasetemp() / "label.osn"
    loaded = reloaded(found, path)
    assert loaded == found and found == reloaded(loaded, path)


def test_a_label_saved_as_text_still_selects(tmp_path):
    day = datetime.date(2024, 1, 31)
    found = osn.Study(SYSTEM, selectors=osn.Greedy(), n_sensors={day: 2, "later": 3}).run()
    assert len(reloaded(found, tmp_path / "a.osn").best(n_sensors=day).indices) == 2


def test_truncation_and_damage_never_pass_unnoticed(tmp_path):
    data, path, original = VERSION_1.read_bytes(), tmp_path / "a.osn", osn.load(VERSION_1)
    for end in [*range(0, len(data), 37), len(data) - 1]:
        path.write_bytes(data[:end])
        with pytest.raises(osn.InvalidInputError, match="truncated"):
            osn.load(path)
    for place in range(0, len(data), 23):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x15]) + data[place + 1 :])
        try:
            assert osn.load(path) == original
        except osn.InvalidInputError as error:
            assert str(path) in str(error)


def test_foreign_missing_and_newer_files_are_named(tmp_path):
    np.savez(tmp_path / "a.npz", x=[1])
    (tmp_path / "a.json").write_text("{}")
    newer = altered(
        tmp_path / "a.osn", lambda manifest, _: manifest.update(version=2, content={"$new": 1})
    )
    causes = {
        "a.npz": "not an OptiSense",
        "a.json": "not an OptiSense",
        "b": "no such",
        newer: "version 2.*upgrade",
    }
    for name, cause in causes.items():
        with pytest.raises(osn.InvalidInputError, match=cause):
            osn.load(tmp_path / name)


def test_older_content_passes_through_the_migrations(monkeypatch):
    def first_run_only(content):
        return {"design": content["results"]["runs"][0]["design"]}

    monkeypatch.setattr(store, "VERSION", 2)
    monkeypatch.setitem(store._MIGRATIONS, 1, first_run_only)
    assert osn.load(VERSION_1) == FULL


@pytest.mark.parametrize("descr, shape", [("|O", (1,)), ("<f8", (10**6, 10**6))])
def test_objects_and_false_shapes_are_refused(tmp_path, descr, shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    path = altered(
        tmp_path / "a.osn",
        lambda _, members: members.update(dict.fromkeys(members, stream.getvalue())),
    )
    with pytest.raises(osn.InvalidInputError, match="damaged"):
        osn.load(path)


def test_sizes_are_checked_before_unpacking_and_before_saving(tmp_path, monkeypatch):
    path = altered(
        tmp_path / "a.osn", lambda _, members: members.update(dict.fromkeys(members, bytes(2**20)))
    )
    monkeypatch.setattr(archive, "_MOST_BYTES", 1000)
    tracemalloc.start()
    with pytest.raises(osn.InvalidInputError, match="unpacks to .* limit"):
        osn.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20
    with pytest.raises(osn.InvalidInputError, match="cannot save .* limit"):
        FULL.save(path)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.osn"
    FULL.save(path)
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert osn.load(path) == FULL and os.listdir(tmp_path) == ["a.osn"]


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
def test_writing_keeps_links_and_modes(tmp_path):
    (target := tmp_path / "target").touch(0o640)
    (link := tmp_path / "link").symlink_to(target)
    FULL.save(link)
    assert link.is_symlink() and osn.load(target) == FULL and target.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    "name, cause", [("no/a.osn", "does not exist"), ("", "is a folder"), ("a.csv", "use export")]
)
def test_bad_places_are_refused(tmp_path, name, cause):
    with pytest.raises(osn.InvalidInputError, match=cause):
        FULL.save(tmp_path / name)
