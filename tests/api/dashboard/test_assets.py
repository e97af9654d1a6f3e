import re

import pytest
from fastapi.testclient import TestClient

from pcn_api._app import build_app


@pytest.fixture(scope="module")
def client():
    return TestClient(build_app(None))


def test_every_file_that_the_pages_name_is_served_from_here(client):
    waiting, seen = ["/", "/docs"], set()
    while waiting:
        seen.add(path := waiting.pop())
        answer = client.get(path, headers={"Accept-Encoding": "identity"})
        assert answer.status_code == 200, path
        if "plotly" not in path and "swagger" not in path and not path.endswith((".svg", ".json")):
            assert "://" not in answer.text, path
            named = re.findall(r'"(?:static|\.)/([\w.-]+)"', answer.text)
            waiting += {f"/static/{name}" for name in named} - seen
    assert {"/static/plotly.js", "/static/swagger-ui.js", "/static/token.js"} <= seen


def test_a_file_is_compressed_and_is_not_sent_twice(client):
    first = client.get("/static/chart.js")
    assert first.headers["Content-Encoding"] == "gzip"
    assert first.headers["Content-Type"].startswith("text/javascript")
    assert client.get("/static/chart.js", headers={"If-None-Match": first.headers["ETag"]}).status_code == 304


@pytest.mark.parametrize("name", ["absent.js", "..%2F_assets.py", "%2E%2E", "%00"])
def test_no_other_file_is_served(client, name):
    answer = client.get(f"/static/{name}")
    assert (answer.status_code, answer.headers["Content-Type"]) == (404, "application/problem+json")
