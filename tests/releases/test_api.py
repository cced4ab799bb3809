"""A program that was written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.releases.api import public_api

RELEASES = sorted(Path(__file__).parent.glob("v*/api.json"))


def accepts(new, old):
    """Whether every call that fits the old parameters means the same with the new ones."""
    if old is None or new is None:
        return old is None
    in_order = [p[0] for p in old if p[1].startswith("POSITIONAL")]
    now, names = {name: (kind, default) for name, kind, default in new}, {p[0] for p in old}
    return (
        [p[0] for p in new if p[1].startswith("POSITIONAL")][: len(in_order)] == in_order
        and all(name in now and default in (None, now[name][1]) for name, _, default in old)
        and all(p[2] is not None or p[1].startswith("VAR") for p in new if p[0] not in names)
    )


@pytest.mark.parametrize("record", RELEASES, ids=lambda path: path.parent.name)
def test_every_released_name_keeps_its_signature(record):
    today, broken = public_api(), []
    for name, old in json.loads(record.read_text()).items():
        new = today.get(name)
        if new is None or not accepts(new["parameters"], old["parameters"]):
            broken.append(name)
            continue
        for member, before in old["members"].items():
            now = new["members"].get(member, "gone")
            if now == "gone" or not (
                now == before if isinstance(before, int) else accepts(now, before)
            ):
                broken.append(f"{name}.{member}")
    assert broken == []
