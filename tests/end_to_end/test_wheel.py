import json
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

from pcn.lab._one_router.outcome import OneRouter

pytestmark = pytest.mark.kernel


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def wheel(pytestconfig, tmp_path_factory):
    """Built from the source archive, so a file missing from either shows up."""
    directory = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", directory, pytestconfig.rootpath)
    (built,) = directory.glob("*.whl")
    return built


def test_a_git_url_installs_the_same_files_as_the_wheel(wheel, pytestconfig, tmp_path):
    # A repository of its own, since the checkout may have changes, or no history at all.
    repository, target = tmp_path / "pcn.git", tmp_path / "installed"
    run("git", "init", "--bare", repository)
    git = ["git", "--git-dir", repository, "--work-tree", pytestconfig.rootpath]
    run(*git, "add", "--all", cwd=pytestconfig.rootpath)
    run(
        *git,
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "commit",
        "--no-gpg-sign",
        "-m",
        "All",
    )
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, f"git+file://{repository}")

    with zipfile.ZipFile(wheel) as archive:
        packed = [name for name in archive.namelist() if name.startswith(("pcn/", "pcn_api/"))]
    assert any(name.endswith(".o") for name in packed)
    assert {"pcn/_plotly/plotly.min.js", "pcn/_plotly/LICENSE.txt"} <= set(packed)
    assert [name for name in packed if not (target / name).is_file()] == []


def test_the_demo_runs_from_a_wheel_with_no_checkout_and_no_tools(wheel, tmp_path):
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel)
    # Dependencies are borrowed, to need no network. The editable install's .pth file is not followed.
    (site_packages,) = home.glob("lib/*/site-packages")
    (site_packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    bare = {"cwd": tmp_path, "env": {"PATH": str(home / "bin")}}
    origins = run(python, "-c", "import pcn, pcn_api; print(pcn.__file__, pcn_api.__file__)", **bare)
    assert all(origin.startswith(str(home)) for origin in origins.split())
    assert (site_packages / "pcn/lab/_sip/kamailio/kamailio.cfg").exists()
    # It compiles the C source, which the wheel must therefore carry.
    assert json.loads(run(home / "bin" / "pcn", "doctor", "--loader", "bcc", "--json", **bare))["ready"]

    acts = json.loads(run(home / "bin" / "pcn", "demo", "--json", **bare))
    marking, recovery = acts["marking"], acts["recovery"]

    assert next(iter(acts)) == "one_router"
    router = OneRouter.model_validate(acts["one_router"])
    assert router.with_pcn.first_calls_lost_packets < router.without_pcn.first_calls_lost_packets
    assert router.protected_calls == pytest.approx(router.protection.g711_calls, rel=0.1)
    assert [status for _, status in router.admission][:2] == [200, 503]
    assert "Calls, with pcn" in router.page().html()

    assert marking["received_packets"] == marking["sent_packets"] > 0
    # How close the rates come to the prediction depends on the machine's load, so only their kind is checked.
    light, *_, overload, raised = (step["measured"] for step in marking["steps"])
    assert light["not_marked"] > 0 and raised["not_marked"] > 0
    assert overload["threshold_marked"] > 0 and overload["excess_marked"] > 0
    assert [phase["label"] for phase in recovery["phases"]] == ["start", "direct fails"]
    assert all(calls["sent_packets"] > calls["lost_packets"] for calls in recovery["calls"].values())
