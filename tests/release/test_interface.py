"""Names, arguments, flags and JSON keys may be added, but never removed, moved or demanded."""

import pytest

from tests.release import interface
from tests.release.records import assert_kept, each_recorded

NAMES, FLAGS, KEYS = map(each_recorded, ("names", "flags", "keys"))


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    return interface.names(tmp_path_factory.mktemp("names"))


def assert_still_callable(now, then):
    """What was required may have become optional. Nothing else may be required."""
    demanded = {key for key, value in now.items() if value == interface.REQUIRED}
    assert demanded <= {key for key, value in then.items() if value == interface.REQUIRED}
    assert then.keys() <= now.keys()
    assert_kept(now, {key: value for key, value in then.items() if value != interface.REQUIRED})


@pytest.mark.parametrize(("release", "name"), NAMES)
def test_name_keeps_its_members_and_arguments(names, release, name):
    assert not NAMES[release, name].keys() - names[name].keys()
    for member, parameters in NAMES[release, name].items():
        if parameters:
            assert_still_callable(names[name][member], parameters)


def test_every_public_name_is_documented():
    assert not [name for name, value in interface.exported().items() if not value.__doc__]


@pytest.mark.parametrize(("release", "command"), FLAGS)
def test_command_keeps_its_flags(release, command):
    now, then = interface.flags()[command], FLAGS[release, command]
    # A flag that has become repeatable still takes one value.
    repeatable = [key for key in then if (then[key], now.get(key)) == ("a value", "values")]
    assert_still_callable(now | dict.fromkeys(repeatable, "a value"), then)


@pytest.mark.parametrize(("release", "command"), KEYS)
def test_command_keeps_its_json_keys(release, command, tmp_path):
    assert_kept(interface.json_keys(command, tmp_path), KEYS[release, command])
