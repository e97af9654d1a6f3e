"""Each token against every route that the application has."""

import re
import stat
from contextlib import closing

import pytest

from pcn import AccessError, Client, ConflictError
from pcn_api._app import build_app, routers
from tests.operations.rig import PORT, ROLES, head, read_to_end, status_of

pytestmark = pytest.mark.kernel

PUBLIC = r"(GET|HEAD) (/|/docs|/healthz|/static/.*)"
GRANTS = {
    "admin": r".*",
    "read-only": r"(GET|HEAD) (?!/v1/peer/).*",
    "flows-only": r"\w+ /v1/flows(/x)?|GET /v1/(events|admission|aggregates(/x)?)",
    "peer": r"POST /v1/peer/\w+",
    None: PUBLIC,
}


def every_route():
    routes = [route for router in routers() for route in router.routes]
    found = {(method, re.sub(r"{.*?}", "x", route.path)) for route in routes for method in route.methods}
    assert len(found) >= sum(map(len, build_app(None).openapi()["paths"].values()))
    return sorted({*found, ("GET", "/openapi.json")})


def status(router, method, path, token=None, **headers):
    with router.connect(head(method, path, token, **headers)) as connection:
        return status_of(connection)


@pytest.mark.parametrize("role", GRANTS)
def test_each_role_reaches_its_routes_and_no_other(router, role):
    token, refusal = (router.token(role), 403) if role else (None, 401)
    for method, path in every_route():
        is_granted = re.fullmatch(f"{PUBLIC}|{GRANTS[role]}", f"{method} {path}")
        answer = status(router, method, path, token)
        assert answer in ((200, 404, 409, 422) if is_granted else (refusal,)), (method, path)


def test_near_misses_are_strangers(router):
    token = router.token("admin")
    for offered in (token[:-1], f"{token}x", token.swapcase(), "\N{SNOWMAN}"):
        assert status(router, "GET", "/v1/config", offered) == 401
    assert status(router, "GET", "/v1/config", Authorization=f"Basic {token}") == 401
    assert status(router, "GET", f"/v1/config?token={token}") == 401
    assert status(router, "GET", "/v1/config", Authorization=f"bearer {token}") == 200


@pytest.mark.parametrize(
    "detour", ["/static/../v1/config", "/static/%2e%2e/v1/config", "/v1/flows/../config"]
)
def test_a_path_cannot_borrow_anothers_grant(router, detour):
    assert status(router, "GET", detour, router.token("flows-only")) == 404


def test_a_call_server_hears_only_of_flows(router):
    with router.host.enter(), Client(f"http://127.0.0.1:{PORT}", token=router.token("flows-only")) as calls:
        with pytest.raises(ConflictError):
            calls.aggregates()
        with pytest.raises(AccessError, match="flows-only token does not allow GET /v1/status"):
            calls.status()
        with closing(calls.events()) as events:
            router.client.put_config(router.edge_settings())
            router.client.add_flow(
                router.line.lan.a.ipv4, router.wan.b.ipv4, src_port=1, dst_port=1, rate=8000, ttl=0.001
            )
            assert next(events).kind == "flow_expired"


def test_a_reload_replaces_a_token_and_ends_the_streams_that_used_it(router):
    old, kept = router.token("read-only"), router.token("admin")
    with router.connect(head("GET", "/v1/events", old)) as stream:
        assert status_of(stream) == 200
        (router.daemon.state_dir / "read-only.token").unlink()
        assert "generated the read-only token" in router.reload()
        read_to_end(stream)
    tokens = (old, router.token("read-only"), kept)
    assert [status(router, "GET", "/v1/config", token) for token in tokens] == [401, 200, 200]


@pytest.mark.parametrize("is_twin", [False, True])
def test_a_bad_token_file_leaves_the_old_tokens_in_force(router, is_twin):
    path, old = router.daemon.state_dir / "flows-only.token", router.token("flows-only")
    path.write_text(router.token("admin") if is_twin else "\n")
    assert "the old credentials stay in force" in router.reload()
    assert status(router, "GET", "/v1/flows", old) == 409
    path.write_text(old)


def test_tokens_are_long_private_and_never_shown(router, http):
    paths = ("/v1/status", "/v1/config", "/metrics", "/openapi.json")
    shown = router.daemon.log + "".join(http.get(path).text for path in paths)
    for role in ROLES:
        assert stat.S_IMODE((router.daemon.state_dir / f"{role}.token").stat().st_mode) == 0o600
        assert len(router.token(role)) >= 43
        assert router.token(role) not in shown
    assert "plain HTTP" not in router.daemon.log


def test_weak_spots_are_warned_of(stopped):
    (token := stopped.lab.directory / "token").write_text("hunter2\r\n")
    token.chmod(0o644)
    stopped.start("--listen", f"0.0.0.0:{PORT}", "--token-file", token)
    assert status(stopped, "GET", "/v1/config", "hunter2") == 200
    for warning in ("plain HTTP on 0.0.0.0", "chmod 600", "short enough to guess"):
        assert warning in stopped.daemon.log
    assert "hunter2" not in stopped.daemon.log
