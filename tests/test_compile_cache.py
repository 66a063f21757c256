"""The command line keeps what it compiles, in processes of its own."""

import os
import subprocess
import sys

import pytest

# Runs a command, and then says how often JAX found a program in its cache.
COUNTING = """
import atexit, sys
import jaxwave.cli.run
from jaxwave.cli import main

hits, destinations = [], jaxwave.cli.run.Destinations

def listening(*arguments):
    import jax
    jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
    return destinations(*arguments)

jaxwave.cli.run.Destinations = listening
atexit.register(lambda: print(sum(hits)))
main(["run", "transmission-line", "weights=1.25", "nodes=20", "--json"])
"""
CHOSEN = """
import os
from jaxwave.cli.caching import keep_compiled_programs
keep_compiled_programs()
print(os.getenv("JAX_COMPILATION_CACHE_DIR"))
"""


def python(code, home, **variables):
    clean = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=clean | {"XDG_CACHE_HOME": str(home)} | variables,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


@pytest.mark.slow
def test_a_second_process_quietly_finds_what_the_first_compiled(tmp_path):
    (first, misses), (second, hits) = (python(COUNTING, tmp_path) for _ in range(2))
    assert (int(misses), first) == (0, second)
    assert int(hits) > 0


@pytest.mark.slow
def test_a_damaged_cache_does_no_harm(tmp_path):
    before = python(COUNTING, tmp_path)
    entries = list(tmp_path.glob("jaxwave/xla-*/*-cache"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert python(COUNTING, tmp_path) == before


def test_the_users_settings_come_first(tmp_path):
    assert python(CHOSEN, tmp_path, JAX_COMPILATION_CACHE_DIR="mine") == ["mine"]
    assert python(CHOSEN, tmp_path, JAX_ENABLE_COMPILATION_CACHE="false") == ["None"]
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_turns_the_cache_off(tmp_path):
    (tmp_path / "file").touch()
    assert python(CHOSEN, tmp_path / "file") == ["None"]
