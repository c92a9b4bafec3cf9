import re

import click
import pytest

from narm_cli.commands.main import narm as group
from tests.support import narm


def sections(name):
    """The long flags under each heading of a command's help."""
    _, *parts = re.split(r"^(\w.*):$", narm(name, "--help").stdout, flags=re.M)
    flags = [re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.M) for text in parts[1::2]]
    return dict(zip(parts[::2], flags, strict=True))


@pytest.mark.parametrize("name", group.commands)
def test_every_option_is_listed_once(name):
    options = [p.opts[-1] for p in group.commands[name].params if isinstance(p, click.Option)]
    listed = [flag for flags in sections(name).values() for flag in flags]
    assert sorted(listed) == sorted([*options, "--help"])


@pytest.mark.parametrize(("name", "first"), [("fit", "--output"), ("batch", "--participant-label")])
def test_everyday_options_come_first_and_experiments_last(name, first):
    found = sections(name)
    assert "Other options" not in found, "name these in help_sections.SECTIONS"
    assert next(iter(found.values()))[0] == first
    assert list(found)[-1].startswith("Experiments") and "--gamma" in found["Experiments"]


def test_a_short_help_has_one_list():
    assert list(sections("response")) == ["Options"]
