"""The Dockerfile and the Compose files, run for real with podman."""

import json
import os
import shutil
import sys
import time
import tomllib
from pathlib import Path

import pytest
from support import (
    EXAMPLES,
    ROOT,
    call,
    cli,
    column,
    copy_checkout,
    need_module,
    need_tools,
    pair,
    rows,
    run,
    summary,
    until,
    write,
)

from gridbid.deploy import compose

CONFIGURATION = """
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=4096:4096"]
[engine]
runtime = "runc"
"""


def test_the_compose_file_is_the_generated_one():
    names = [
        agent["name"] for agent in tomllib.loads((EXAMPLES / "town.toml").read_text())["agents"]
    ]
    assert (ROOT / "docker-compose.yml").read_text() == compose.text(names, "example:town")


def test_a_party_waits_out_a_closed_volume_and_always_signs_off():
    need_tools(root=True)
    Path("closed").mkdir(0o700)
    Path("outbox").mkdir()
    os.chown("outbox", 4321, 4321)
    Path().chmod(0o755)
    code = (
        "import os; from gridbid.deploy import container as c; os.setuid(4321); "
        "c.OWN, c.OWN_OUTBOX, c.START_SECONDS = c.Path('closed'), c.Path('outbox'), 0.3; c.party()"
    )
    assert "has not filled this volume" in call(sys.executable, "-c", code, code=1)
    assert Path("outbox/.done").exists()


@pytest.fixture(scope="module")
def podman(tmp_path_factory):
    """Runs a command with podman's storage, and a network namespace, of the test's own."""
    need_tools("podman", "runc", "mmdebstrap", "ip", "nsenter", root=True)
    need_module("podman_compose")
    home, namespace = tmp_path_factory.mktemp("podman"), f"gridbid-{os.getpid()}-compose"
    (home / "containers.conf").write_text(
        f'{CONFIGURATION}[network]\nnetwork_config_dir = "{home}/networks"\n'
    )
    storage = (
        f'[storage]\ndriver = "overlay"\ngraphroot = "{home}/graph"\nrunroot = "/run/{namespace}"\n'
    )
    (home / "storage.conf").write_text(storage)
    settings = {
        "CONTAINERS_CONF": home / "containers.conf",
        "CONTAINERS_STORAGE_CONF": home / "storage.conf",
    }

    def command(*words, **options):
        environment = os.environ | {key: str(path) for key, path in settings.items()}
        return call(
            "nsenter",
            f"--net=/run/netns/{namespace}",
            *words,
            env=environment,
            timeout=600,
            **options,
        )

    # No registry may be reachable, so the base image and the wheels are made here.
    sources = [
        *Path("/etc/apt/sources.list.d").glob("*.sources"),
        *Path("/etc/apt").glob("sources.list"),
    ]
    packages = "--include=python3,python3-venv,python-is-python3,libstdc++6"
    call(
        "mmdebstrap",
        "--variant=essential",
        packages,
        "bookworm",
        home / "base.tar",
        *sources,
        timeout=900,
    )
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    download = [
        "download",
        "-q",
        "--only-binary=:all:",
        "--python-version=3.11",
        "-d",
        home / "wheels",
    ]
    call(sys.executable, "-m", "pip", *download, "hatchling", *needs, timeout=900)
    call("ip", "netns", "add", namespace)
    try:
        call("ip", "-n", namespace, "link", "set", "lo", "up")
        command("podman", "import", home / "base.tar", "localhost/base")
        command.wheels = home / "wheels"
        yield command
    finally:
        command("podman", "pod", "rm", "--all", "--force", "--time=0")
        call("ip", "netns", "delete", namespace)
        if (home / "graph/overlay").is_mount():
            call("umount", home / "graph/overlay")
        shutil.rmtree(home, ignore_errors=True)
        shutil.rmtree(f"/run/{namespace}", ignore_errors=True)


def build(podman, context):
    arguments = [
        "--build-arg=BASE=localhost/base",
        "--build-arg=PIP_OPTIONS=--no-index --find-links /wheels",
    ]
    podman(
        "podman",
        "build",
        "--isolation=chroot",
        "-v",
        f"{podman.wheels}:/wheels",
        *arguments,
        "-t",
        "localhost/gridbid",
        context,
    )


def up(podman, folder):
    """The containers, once all have ended."""
    said = podman(sys.executable, "-m", "podman_compose", "up", "--no-build", cwd=folder)
    assert "Watch it at http://localhost:7480/" in said
    names = podman(
        "podman", "ps", "-aq", f"--filter=label=com.docker.compose.project={folder}"
    ).split()
    containers = json.loads(podman("podman", "inspect", *names))
    assert {(c["State"]["Status"], c["State"]["ExitCode"]) for c in containers} == {("exited", 0)}
    return {c["Config"]["Labels"]["com.docker.compose.service"]: c for c in containers}


@pytest.mark.slow
@pytest.mark.timeout(2400)
def test_compose_up(podman):
    copy_checkout("clone")
    os.chown("clone", 4321, 4321)
    build(podman, "clone")
    expected = run("example:town")["welfare"]
    (volume,) = (
        Path(mount["Source"])
        for mount in up(podman, "clone")["iso"]["Mounts"]
        if mount["Destination"] == "/party"
    )
    # The second `up` finds a run that the first left unfinished, and must keep it.
    interrupted = ROOT / "tests/formats/1/interrupted"
    shutil.rmtree(volume / "results")
    shutil.copytree(interrupted, volume / "results")
    containers = up(podman, "clone")
    for results in ("clone/results/compose-1", "clone/results/compose-2"):
        assert summary(results)["welfare"] == pytest.approx(expected, rel=1e-5)
    assert rows("prices", volume / "unfinished") == rows("prices", interrupted)
    assert (volume / "unfinished/journal/iso.sqlite").exists()
    assert len(containers) == 7 + 3
    published = {name: c["HostConfig"]["PortBindings"] for name, c in containers.items()}
    assert {name: ports for name, ports in published.items() if ports} == {
        "iso": {"7480/tcp": [{"HostIp": "127.0.0.1", "HostPort": "7480"}]}
    }
    for service in set(containers) - {"prepare"}:
        assert containers[service]["Config"]["User"] == "gridbid"
        mounts = [Path(mount["Source"]) for mount in containers[service]["Mounts"]]
        for pattern in ("secret.key", "[ai]*[to].toml"):
            held = [path for mount in mounts for path in mount.rglob(pattern)]
            assert len(held) == (service != "results")
    owner = {"user": 4321, "group": 4321, "extra_groups": [], "cwd": "clone"}
    assert "cleared" in call("cat", "results/compose-1/summary.json", **owner)
    call("rm", "-r", "results", **owner)

    market = pair()
    market["agents"][0]["name"] = 'Grüße "$HOME"'
    market["aggregators"] = [{"name": "street", "members": ["plant"], "max_export": 50}]
    cli("split", write(market), "--out", "apart")
    podman("podman", "pod", "rm", "--all")
    build(podman, "apart/image")
    up(podman, "apart")
    assert summary("apart/results/compose-1")["welfare"] == pytest.approx(-182.5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.timeout(2400)
def test_the_pilot_admits_a_member_and_outlasts_its_iso(podman):
    if "localhost/gridbid" not in podman("podman", "images"):
        copy_checkout("clone")
        build(podman, "clone")
    podman("podman", "pod", "rm", "--all")
    shutil.copytree(EXAMPLES / "pilot", "examples/pilot")
    compose_up = [sys.executable, "-m", "podman_compose", "up", "--no-build", "--detach"]
    podman(*compose_up, cwd="examples/pilot")
    iso, own = "pilot_iso_1", "/srv/own/parties/iso"

    def says(text, times=1):
        try:
            until(lambda: time.sleep(1) or podman("podman", "logs", iso).count(text) >= times, 120)
        except AssertionError:
            pytest.fail("".join(podman("podman", "logs", name) for name in (iso, "pilot_grid_1")))

    says("is settled")
    podman("podman", "exec", iso, "gridbid", "admit", own, "heater", "/srv/board/heater.key")
    says("'heater' has joined")
    podman("podman", "kill", iso)
    podman("podman", "start", iso)
    says("the gate of period", 2)
    says("is settled", podman("podman", "logs", iso).count("is settled") + 2)
    podman("podman", "stop", "--time=120", iso)
    assert podman("podman", "wait", iso, "pilot_grid_1", "pilot_heater_1").split()[-3:] == ["0"] * 3
    podman("podman", "cp", f"{iso}:{own}/results", "results")
    found = summary("results")
    assert found["live"]["stopped"]
    assert found["members"]["joined"] == ["heater"]
    assert min(column("dispatch", "power", "results", agent="heater")) < -0.5
