"""Reads documents before and after a save, and lists the values that are not what they should be."""
import json
import sys
import tomllib

import yaml

READERS = {"yaml": yaml.safe_load, "toml": tomllib.loads}


def at(value, path):
    for key in path:
        value = value[key]
    return value


def size(value):
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(size, value)) if isinstance(value, list) else 1


faults, compared = [], 0
last = (None, None)
for save in json.load(sys.stdin):
    read = READERS[save["format"]]
    try:
        before = last[1] if last[0] == save["text"] else read(save["text"])
        after = read(save["edited"])
        last = (save["edited"], after)
        assert size(after) == save["size"], "the number of values differs"
        for old, new in save["kept"]:
            assert repr(at(before, old)) == repr(at(after, new)), f"{new} has changed"
        for path, value in save["assigned"]:
            assert at(after, path) == value, f"{path} is not {value!r}"
        compared += save["size"]
    except Exception as error:
        faults.append(f"{error!r} in:\n{save['edited']}\nBefore:\n{save['text']}")
print(json.dumps({"faults": faults, "compared": compared}))
