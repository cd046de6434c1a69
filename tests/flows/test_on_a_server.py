"""The deployments, on the real Prefect server and worker that `hlsvi serve` starts."""

import json
import os
import re
import subprocess
import sys
import uuid
from datetime import timedelta
from pathlib import Path

import httpx
import pytest
from prefect.blocks.notifications import CustomWebhookNotificationBlock
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect_aws import AwsCredentials

from hlsvi.compute import aws
from hlsvi.compute.documents import timestamp, utc_now
from hlsvi.compute.errors import HlsviError
from hlsvi.compute.storage import open_store
from hlsvi.deployments.prefect_deploy import deployment_names
from hlsvi.flows import archive, operator, orders, reporting
from hlsvi.flows.stale_runs import clear_stale_runs
from tests.support import stack
from tests.support.commands import HLSVI, counts, hlsvi, hlsvi_json, wait_for
from tests.support.granules import synthetic
from tests.support.loopback import free_port
from tests.support.prefect_server import Served, started
from tests.support.receivers import Quiet, listening
from tests.support.world import granule_ids

ROOT = Path(__file__).parents[2]
SPOT = {"statusReason": "Host EC2 (instance i-0123456789abcdef0) terminated."}


@pytest.fixture(scope="module")
def served(moto, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("served"), free_port()
    quick = {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "4"}
    server = Served(f"http://127.0.0.1:{port}/api", folder)
    command = [
        *HLSVI,
        "serve",
        "--port",
        str(port),
        "--state",
        "state",
        "--source",
        "in",
        "--output",
        "out",
    ]
    with (
        started(command, folder / "log", cwd=folder, env=os.environ | quick) as process,
        pytest.MonkeyPatch.context() as patch,
    ):
        wait_for(
            lambda: "Serving." in (folder / "log").read_text() or process.poll() is not None, 300
        )
        assert process.poll() is None, (folder / "log").read_text()
        server.stop_schedules()
        patch.setenv("PREFECT_API_URL", server.url)
        with temporary_settings({PREFECT_API_URL: server.url}):
            yield server
    assert process.returncode == 0


def test_an_order_made_in_the_ui_runs_on_the_local_engine_and_a_users_flow_follows(served):
    ids = [synthetic(served.folder / "in", number, 16) for number in range(2)]
    example = [sys.executable, ROOT / "examples/on_new_products.py"]
    with started(
        example, served.folder / "example", env=os.environ | {"PREFECT_RUNNER_POLL_FREQUENCY": "2"}
    ):
        made = served.run(
            "create-order", name="ui", lists=ids, terms={"priority": 2}, take_to="released"
        )
        assert (made["state_type"], made["name"][:15]) == ("COMPLETED", "Create order ui")
        assert "ui\\: released" in served.summary(made)
        with pytest.raises(httpx.HTTPStatusError, match="409"):
            served.start("feed-now", count=0)
        wait_for(lambda: "is being served" in (served.folder / "example").read_text())
        assert "submitted\\: 2" in served.summary(served.run("feed-now", count=5))
        wait_for(
            lambda: (served.folder / "example").read_text().count("new product: ") == 2, pause=1
        )
    assert counts(hlsvi_json("status", "--state", served.folder / "state")) == [2, 0, 0, 2, 0, 0]
    assert "2 of 2 granules done" in served.summary(served.run("report"))


def test_each_operators_flow_does_what_its_form_says(served, tmp_path, monkeypatch):
    monkeypatch.setenv("HLSVI_STATE", str(tmp_path / "state"))
    ids = granule_ids(4)
    orders.create_order("a", ids, orders.TermsForm(output=str(tmp_path / "out")), "released")
    assert operator.cancel(granules=ids[:2]) == 2
    assert (operator.verify(checksums=True), operator.clean(everything=True)) == (0, 0)
    orders.move_order("a", "suspend")
    assert operator.redrive(granules=ids[:1]) == 1
    orders.edit_order("a", orders.TermsForm(priority=4), copy_to="b")
    orders.show_orders("b")
    assert archive.reconcile() == {}
    assert reporting.report(jobs_only=True) == [str(*tmp_path.glob("state/reports/*"))]
    listed = hlsvi_json("order", "list")["orders"]
    assert [(o["name"], o["state"], o["cancelled"]) for o in listed] == [
        ("b", "draft", None),
        ("a", "suspended", 1),
    ]
    assert "flow run" in listed[1]["history"][-1]["by"]
    with pytest.raises(HlsviError, match="tick confirm"):
        orders.move_order("b", "delete")


@pytest.fixture(scope="module")
def on_aws(served, deployed, tmp_path_factory):
    """The same server, after `prefect deploy --all` from the clone with the stack's settings."""

    class Receiver(Quiet):
        def do_POST(self):
            served.notices.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.answer(200)

    with listening(Receiver) as url, pytest.MonkeyPatch.context() as patch:
        message = {"subject": "{{subject}}", "body": "{{body}}"}
        CustomWebhookNotificationBlock(name="ops", url=url, json_data=message).save("ops")
        AwsCredentials(
            aws_access_key_id="block", aws_secret_access_key="dummy", region_name=stack.REGION
        ).save("aws")
        patch.setenv("HLSVI_CONFIG", deployed["settings_file"])
        patch.setenv("HLSVI_NOTIFICATION_BLOCK", "custom-webhook/ops")
        patch.setenv("HLSVI_AWS_CREDENTIALS_BLOCK", "aws")
        patch.setenv("HLSVI_GRANULES_PER_JOB", "1")
        patch.setenv("HLSVI_BACKOFF_SECONDS", "0")
        patch.setenv("HLSVI_BREAKER_WINDOW", "1000")
        patch.setenv("HLSVI_FEED_INTERVAL_MINUTES", "120")
        subprocess.run(
            [sys.executable, "-m", "prefect", "--no-prompt", "deploy", "--all"],
            cwd=ROOT,
            check=True,
            capture_output=True,
        )
        served.definitions = definitions(served)
        served.stop_schedules()
        yield served


def definitions(served):
    """All that is deployed, less the ids and times that Prefect makes anew."""
    found = served.call(
        "/deployments/filter", {"deployments": {"tags": {"all_": ["hlsvi"]}}, "sort": "NAME_ASC"}
    )
    kept = ("id", "name", "entrypoint", "path", "pull_steps", "tags", "parameter_openapi_schema")
    deployments = [
        {key: each[key] for key in kept}
        | {"schedules": [(s["slug"], s["schedule"], s["active"]) for s in each["schedules"]]}
        for each in found
    ]
    automations = [
        (each["name"], each["trigger"] | {"id": None}, each["actions"])
        for each in served.call("/automations/filter", {})
    ]
    for _, trigger, _ in automations:
        trigger["expect"].sort()
    return (
        deployments,
        sorted(automations, key=str),
        served.call("/variables/name/hlsvi-settings", method="GET"),
    )


def webhook_body(job_id):
    """What the stack's rule posts to a self-hosted server for a finished job."""
    rule = stack.template()["Resources"]["FinishedJobs"]["Properties"]
    transformer = rule["Targets"][1]["Fn::If"][1]["InputTransformer"]
    event = {
        "id": str(uuid.uuid4()),
        "time": timestamp(utc_now(), "seconds"),
        "detail": {"jobId": job_id},
    }

    def value(match):
        found = event
        for step in transformer["InputPathsMap"][match[1]].split(".")[1:]:
            found = found[step]
        return found

    return json.loads(re.sub(r"<(\w+)>", value, transformer["InputTemplate"]["Fn::If"][2]))


def tracker(store):
    return json.loads(store.get("tracker.json"))


def test_a_failure_event_runs_the_monitor_and_then_the_requeuer_which_submits_attempt_one(
    on_aws, deployed, moto
):
    since, store = timestamp(utc_now()), open_store(f"{deployed['state']}/order=retry")
    moto.end_jobs_with(SPOT)
    on_aws.run("create-order", name="retry", lists=granule_ids(1), take_to="released")
    assert on_aws.run("feeder")["state_type"] == "COMPLETED"
    (claim,) = tracker(store)["open"].values()
    moto.end_jobs_with({"container": {"exitCode": 1}})
    on_aws.call("/events", webhook_body(claim["job_id"]))
    (requeued,) = wait_for(lambda: on_aws.triggered("requeue", since), pause=1)
    (monitored,) = on_aws.triggered("monitor", since)
    assert monitored["parameters"] == {"event": {"detail": {"jobId": claim["job_id"]}}}
    assert monitored["start_time"] < requeued["start_time"]
    assert [json.loads(store.get(plan.key))["items"][0][1] for plan in store.list("plans/")] == [
        0,
        1,
    ]
    assert [call["key"] for call in moto.calls() if call["path"].endswith("submitjob")] == [
        "block"
    ] * 2

    # The second job's event reaches SQS alone, as when the webhook is down.
    monitor = on_aws.deployment("monitor")
    place = f"/deployments/{monitor['id']}/schedules/{monitor['schedules'][0]['id']}"
    assert not list(store.list("failed/"))
    soon = f"DTSTART:{utc_now() + timedelta(seconds=12):%Y%m%dT%H%M%S}\nRRULE:FREQ=HOURLY"
    on_aws.call(place, {"active": True, "schedule": {"rrule": soon}}, "PATCH")
    wait_for(lambda: list(store.list("failed/")), pause=1)
    on_aws.stop_schedules()
    assert len(on_aws.triggered("monitor", since)) == 1


def test_a_burst_of_200_events_makes_a_handful_of_runs_and_200_outcomes(on_aws, deployed, moto):
    since, store = timestamp(utc_now()), open_store(f"{deployed['state']}/order=burst")
    moto.end_jobs_with({"container": {"exitCode": 1}})
    on_aws.run("create-order", name="burst", lists=granule_ids(201)[1:], take_to="released")
    hlsvi("feed")
    (claim,) = tracker(store)["open"].values()
    queue = {"QueueUrl": deployed["event_queue"], "AttributeNames": ["All"]}
    wait_for(
        lambda: (
            aws.client("sqs").get_queue_attributes(**queue)["Attributes"][
                "ApproximateNumberOfMessages"
            ]
            == "200"
        ),
        pause=1,
    )
    for index in range(200):
        on_aws.call("/events", webhook_body(f"{claim['job_id']}:{index}"))
    wait_for(
        lambda: (
            on_aws.triggered("monitor", since)
            and not tracker(store)["open"]
            and not tracker(store)["unapplied"]
        ),
        pause=1,
    )
    assert len(list(store.list("logs/"))) == 200
    print("monitor runs:", runs := len(on_aws.runs("monitor", since)))
    assert 1 <= runs <= 6


def test_a_failing_flow_is_retried_then_starts_the_sweep_and_notifies(on_aws):
    since = timestamp(utc_now())
    failed = on_aws.run("responses", files=["absent"])
    assert (failed["state_type"], failed["run_count"]) == ("FAILED", 3)
    wait_for(lambda: on_aws.triggered("sweep", since), pause=1)
    notice = wait_for(lambda: [each for each in on_aws.notices if failed["name"] in each["body"]])
    assert "absent is neither a file nor a folder" in notice[0]["body"]
    assert not any("hlsvi-swept" in run["tags"] for run in on_aws.runs("sweep", since))  # no loop

    for event in ("breaker.tripped", "failures.growing", "order.stalled", "jobs.stuck"):
        resource = {"prefect.resource.id": "hlsvi.order.x", "prefect.resource.name": "x"}
        sent = {
            "id": str(uuid.uuid4()),
            "occurred": timestamp(utc_now()),
            "event": f"hlsvi.{event}",
            "resource": resource,
        }
        on_aws.call("/events", [sent | {"payload": {"summary": f"{event} {{{{ 1 + 1 }}}}"}}])
        wait_for(
            lambda event=event: [
                n for n in on_aws.notices if n["body"].startswith(f"Order x: {event} {{{{ 1 + 1")
            ]
        )


def test_a_run_whose_worker_died_is_cleared_and_a_live_one_is_not(on_aws):
    flow_id, long_ago = (
        on_aws.deployment("sweep")["flow_id"],
        timestamp(utc_now() - timedelta(hours=2)),
    )

    def running(tags):
        state = {"type": "SCHEDULED", "state_details": {"scheduled_time": long_ago}}
        run_id = on_aws.call("/flow_runs/", {"flow_id": flow_id, "tags": tags, "state": state})[
            "id"
        ]
        on_aws.call(f"/flow_runs/{run_id}/set_state", {"state": {"type": "RUNNING"}})
        return run_id

    dead, live, foreign = running(["hlsvi"]), running(["hlsvi"]), running(["other"])
    quiet_since = utc_now() + timedelta(seconds=1)
    resource = {"prefect.resource.id": f"prefect.flow-run.{live}"}
    beat = {
        "id": str(uuid.uuid4()),
        "occurred": timestamp(quiet_since + timedelta(seconds=1)),
        "event": "prefect.flow-run.heartbeat",
        "resource": resource,
    }
    on_aws.call("/events", [beat])
    wait_for(
        lambda: on_aws.call("/events/filter", {"filter": {"id": {"id": [beat["id"]]}}})["events"]
    )
    wait_for(
        lambda: (
            not [
                r
                for r in on_aws.runs("sweep", "") + on_aws.runs("monitor", "")
                if r["state_type"] in ("RUNNING", "PENDING")
            ]
        )
    )
    clear_stale_runs.fn(utc_now() - quiet_since)
    states = [
        on_aws.call(f"/flow_runs/{each}", method="GET")["state_type"]
        for each in (dead, live, foreign)
    ]
    assert states == ["CRASHED", "RUNNING", "RUNNING"]


def test_hlsvi_deploy_leaves_what_prefect_deploy_made_and_doctor_finds_no_fault(on_aws):
    assert hlsvi_json("deploy")["deployments"] == deployment_names()
    assert definitions(on_aws) == on_aws.definitions
    assert on_aws.deployment("feeder")["schedules"][0]["schedule"]["cron"] == "0 */2 * * *"
    assert str(ROOT) not in json.dumps(definitions(on_aws)[0])
    on_aws.stop_schedules()
    assert "with these settings" in hlsvi("doctor").stdout
    assert "deployed settings differ" in hlsvi("doctor", code=1, HLSVI_DAILY_CAP=5).stdout
