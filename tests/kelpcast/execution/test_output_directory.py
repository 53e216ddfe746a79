"""Output directory locking, checksum-based replacement, and cleanup after a failure."""

import json
import os
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from habitats.errors import InputError
from kelpcast.execution.directory_lock import reserve_default_directory
from kelpcast.execution.output_directory import Destination, open_output, replace_file

FILE_NAMES = "areas.csv", "forecast.xlsx", "report.html"


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def publish_files(content="first", **options):
    with open_output(Destination("out", **options), {}) as output:
        for name in FILE_NAMES:
            (output.staging_directory / name).write_text(content)
        output.publish({"name": content})


def list_names(directory):
    return sorted(path.name for path in Path(directory).iterdir())


@pytest.mark.parametrize("options", [{}, {"overwrite": True}, {"resume": True}])
def test_lock_rejects_second_writer_without_changing_files(options):
    with open_output(Destination("out"), {}) as output, ThreadPoolExecutor(1) as executor:
        checkpoint = output.work_directory / "0.npz"
        checkpoint.write_text("first")
        with pytest.raises(InputError, match="another command is using out"):
            executor.submit(publish_files, **options).result()
        with pytest.raises(InputError, match="another command is using out"):
            publish_files(**options)
        assert checkpoint.read_text() == "first"
        output.publish({})
    assert list_names("out") == ["manifest.json"]


def test_default_directories_are_distinct_before_either_command_writes():
    with (
        reserve_default_directory("forecast", False, False) as first,
        reserve_default_directory("forecast", False, False) as second,
    ):
        assert (first.name, second.name) == ("forecast", "forecast-2")
    assert list_names(".") == []


@pytest.mark.parametrize("name", [*FILE_NAMES, "manifest.json"])
def test_overwrite_keeps_an_edited_file_whatever_its_modification_time(name):
    publish_files()
    path = Path("out", name)
    edited = path.read_text().replace("first", "edited")
    path.write_text(edited)
    os.utime(path, (0, 0))
    with pytest.warns(UserWarning, match=name):
        publish_files("second", overwrite=True)
    assert list_names("out/kept") == [name] and Path("out/kept", name).read_text() == edited


def test_overwrite_deletes_unedited_files_that_are_newer_than_the_manifest():
    publish_files()
    os.utime("out/manifest.json", (0, 0))
    publish_files("second", overwrite=True)
    assert list_names("out") == sorted([*FILE_NAMES, "manifest.json"])


def test_overwrite_keeps_files_that_an_earlier_release_gave_no_checksum():
    publish_files()
    Path("out/manifest.json").write_text(
        json.dumps({"files": FILE_NAMES, "crc32": {"areas.csv": zlib.crc32(b"first")}})
    )
    with pytest.warns(UserWarning, match="forecast.xlsx"):
        publish_files("second", overwrite=True)
    assert list_names("out/kept") == ["forecast.xlsx", "manifest.json", "report.html"]


def test_replace_file_keeps_only_an_edited_file():
    path = Path("preview.png")
    replace_file(path, b"first")
    replace_file(path, b"second")
    assert list_names(".") == ["preview.png"]
    path.write_bytes(b"edited")
    with pytest.warns(UserWarning, match="preview.png"):
        replace_file(path, b"third")
    assert Path("kept/preview.png").read_bytes() == b"edited"


def test_input_error_removes_created_directories():
    with pytest.raises(InputError), open_output(Destination("results/out"), {}) as output:
        (output.staging_directory / "fitted_draws.csv").touch()
        (output.work_directory / "0.npz").touch()
        raise InputError("misspelt key")
    assert list_names(".") == []


@pytest.mark.parametrize("content", ["", '{"vers', "[1]"])
def test_resume_reports_corrupt_inputs_file(content):
    Path("out/.unfinished").mkdir(parents=True)
    Path("out/.unfinished/inputs.json").write_text(content)
    with pytest.raises(InputError, match=r"inputs\.json is damaged"):
        publish_files(resume=True)
    publish_files(overwrite=True)
    assert list_names("out") == sorted([*FILE_NAMES, "manifest.json"])
