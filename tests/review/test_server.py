"""What the review server answers, refuses and keeps."""

import contextlib
import errno
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

import pandas as pd
import pytest

from bids_msseg.cli.tools import main
from bids_msseg.corrections.decisions import DecisionTable
from bids_msseg.review.server import create_app, listen
from bids_msseg.review.study import open_study
from tests.corrections.spots import FAINT, FALSE, MISSED, NEW, POSSIBLE, TRUE

TOKEN = "secret"
ROUTES = ("/", "/api/scans", "/api/scans/sub-02", "/api/scans/sub-02/images/T1w", "/api/scans/sub-01_ses-2/changes")


def client_of(study, **options):
    client = create_app(open_study(study.output, **options), TOKEN, "AB").test_client()
    client.environ_base["HTTP_AUTHORIZATION"] = f"token {TOKEN}"
    return client


@pytest.fixture
def client(study):
    return client_of(study)


def decide(client, action, spot=None, reviewer="AB", **more):
    asked = {"action": action, "position": spot and spot.mm, "reviewer": reviewer} | more
    return client.post("/api/scans/sub-02/decisions", json=asked)


def positions(answer):
    return [tuple(item["position"]) for item in answer.json["items"]]


def test_a_request_without_the_token_or_from_elsewhere_gets_nothing(study, client):
    assert {client.get(route).status_code for route in ROUTES} == {200}
    wrong = [{"Authorization": own} for own in ("", "token ", "token secre", "token sécret")]
    wrong += [{"Host": "example.org"}, {"Host": "localhost.example.org"}, {"Origin": "http://localhost:1"}]
    for headers in (*wrong, {"Origin": "null"}):
        answers = [client.get(route, headers=headers) for route in (*ROUTES, "/no-such-page")]
        asked = {"action": "approve", "reviewer": "AB"}
        answers.append(client.post("/api/scans/sub-02/decisions", json=asked, headers=headers))
        assert {(each.status_code, *each.json) for each in answers} == {(403, "error")}, headers
    assert not study.decisions.exists()


def test_only_this_studys_results_are_served_and_none_tells_the_group(client):
    for route in ("/api/scans/..%2Fbids", "/api/scans/sub-02/images/..", "/static/page.css", "/sub-02.html"):
        assert client.get(route).status_code == 404
    assert not [route for route in ROUTES for group in (b"verum", b"placebo") if group in client.get(route).data]


def test_labels_can_be_hidden(study):
    client = client_of(study, hide_labels=True)
    listed = client.get("/api/scans")
    assert "sub-01_" not in listed.text and '"sub-02"' not in listed.text
    for row in listed.json:
        assert client.post(f"/api/scans/{row['name']}/decisions", json={"action": "approve", "reviewer": "AB"}).json
    assert set(pd.read_table(study.decisions)["participant_id"]) == {"sub-01", "sub-02"}


def test_the_doubtful_scans_and_the_uncertain_lesions_come_first(study, client):
    assert client.get("/api/scans").json[0]["name"] == "sub-01_ses-2"
    assert positions(client.get("/api/scans/sub-02")) == [FALSE.mm, POSSIBLE.mm, TRUE.mm]
    assert positions(client.get("/api/scans/sub-01_ses-2/changes")) == [FAINT.mm, NEW.mm]
    study.add("sub-poor").run("--longitudinal")
    assert client.get("/api/scans").json[0]["name"] == "sub-poor"


def test_the_load_on_the_page_is_the_one_that_a_run_then_writes(study, client):
    for action, spot in (("reject", FALSE), ("accept", POSSIBLE), ("add", MISSED)):
        decide(client, action, spot)
    load = client.get("/api/scans/sub-02").json["load"]
    row = study.group().iloc[-1]
    assert (1000 * load["ml"], load["count"]) == (pytest.approx(row["lesion_volume_mm3"]), row["lesion_count"])
    assert client.get("/api/scans/sub-02").json["load"] == load


def test_a_reviewer_undoes_only_their_own_decisions(study, client):
    decide(client, "reject", FALSE)
    decide(client, "accept", POSSIBLE, "CD")
    assert decide(client, "undo").json["action"] == "reject"
    assert "AB has made no decision" in decide(client, "undo").json["error"]
    study.run("--longitudinal")
    assert study.found("sub-02") == {TRUE, FALSE, POSSIBLE}


@pytest.mark.parametrize(
    "wrong",
    [{"action": "drop"}, {"action": []}, {"position": [1, 2]}, {"position": [1, 2, "3"]}, {"reviewer": " "}],
)
def test_a_malformed_decision_is_refused(study, client, wrong):
    asked = {"action": "reject", "position": FALSE.mm, "reviewer": "AB"} | wrong
    assert client.post("/api/scans/sub-02/decisions", json=asked).status_code == 400
    assert not study.decisions.exists()


def test_a_reason_stays_text_in_one_cell(study, client):
    decide(client, "exclude", reason='=cmd()\t"a"\n<script>')
    assert [each.reason for each in DecisionTable(study.output).all()] == ['=cmd() "a" <script>']
    assert "'=cmd()" in study.decisions.read_text()
    study.group()
    assert "&#34;a&#34; &lt;script&gt;" in (study.output / "group/report.html").read_text()


def test_the_server_listens_on_the_loopback_address_alone():
    with listen([0]) as connection:
        assert connection.getsockname()[0] == "127.0.0.1"


def test_what_would_lose_decisions_is_an_error_at_the_start(study, capsys, monkeypatch):
    def error(*arguments):
        assert main(["review", *map(str, arguments)]) != 0
        return capsys.readouterr().err

    def read_only(**_):
        raise OSError(errno.EROFS, "Read-only file system")

    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert "is in use" in error(study.output, "--port", busy.getsockname()[1])
    assert "has no results to review" in error(study.output / "logs", "--port", 0)
    assert "decisions.tsv line 2" in error(study.decide("remove").output, "--port", 0)
    # Permissions would not stop a test that runs as root.
    monkeypatch.setattr("tempfile.TemporaryFile", read_only)
    assert "cannot be written to (Read-only file system)" in error(study.output, "--port", 0)


def post_until_killed(address, reviewer, saved, on_saved):
    parts = urlsplit(address)
    with contextlib.closing(HTTPConnection(parts.netloc)) as connection, contextlib.suppress(OSError, HTTPException):
        for number in range(10_000):
            asked = {"action": "reject", "position": FALSE.mm, "reviewer": reviewer, "reason": str(number)}
            route = f"/api/scans/sub-02/decisions?{parts.query}"
            connection.request("POST", route, json.dumps(asked), {"Content-Type": "application/json"})
            assert "error" not in json.load(connection.getresponse())
            saved.append((reviewer, str(number)))
            on_saved.release()


def test_killing_two_servers_amid_decisions_loses_none_that_was_saved(study, serve):
    saved = []
    for turn in range(2):
        servers, on_saved = [serve(), serve()], threading.Semaphore(0)
        with ThreadPoolExecutor(4) as pool:
            posting = [
                pool.submit(post_until_killed, servers[n % 2][1], f"{turn}{n}", saved, on_saved) for n in range(4)
            ]
            arrived = all(on_saved.acquire(timeout=30) for _ in range(40))
            for process, _ in servers:
                process.kill()
                process.wait()
        assert arrived and [each.result() for each in posting] == [None] * 4
        assert set(saved) <= {(each.reviewer, each.reason) for each in DecisionTable(study.output).all()}
