import functools
import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ..helpers import assert_close


def run(*launches):
    command = [sys.executable, str(Path(__file__).with_name("worker.py"))]
    workers = [
        subprocess.Popen(
            [*command, *map(str, arguments)], stdout=subprocess.PIPE, text=True
        )
        for arguments in launches
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * len(workers)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@functools.cache
def one_device():
    [result] = run([1])
    assert result["devices"] == 1
    return result["values"]


@pytest.mark.exhaustive
@pytest.mark.quick
def test_two_devices():
    [result] = run([2])
    assert result["devices"] == 2
    assert_close(result["values"], one_device())


@pytest.mark.exhaustive
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for result in run([1, address, 2, 0], [1, address, 2, 1]):
        assert result["devices"] == 2
        assert_close(result["values"], one_device())


@pytest.mark.exhaustive
def test_inside_the_users_own_mesh():
    subprocess.run([sys.executable, Path(__file__).with_name("meshes.py")], check=True)
