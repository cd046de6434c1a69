"""moto as a server, changed so that Batch jobs run as subprocesses and report to EventBridge."""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import httpx

from tests.support.loopback import free_port

JOB_KEY = "job"  # the access key that jobs sign with, so that their calls can be told apart


@dataclass
class Server:
    url: str
    folder: Path

    def calls(self):
        return [json.loads(line) for line in (self.folder / "calls").read_text().splitlines()]

    def end_jobs_with(self, ending):
        """From now on jobs do not run, and end like this; None lets them run again."""
        (self.folder / "ending").write_text(json.dumps(ending))


@contextlib.contextmanager
def running(folder):
    port = free_port()
    server = Server(f"http://127.0.0.1:{port}", folder)
    server.end_jobs_with(None)
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, str(port), folder],
            cwd=Path(__file__).parents[2],
            env=os.environ
            | {"AWS_ENDPOINT_URL": server.url, "MOTO_IAM_LOAD_MANAGED_POLICIES": "true"},
            stdout=log,
            stderr=log,
        )
    try:
        while process.poll() is None:
            with contextlib.suppress(httpx.TransportError):
                httpx.get(f"{server.url}/moto-api/", trust_env=False)
                break
            time.sleep(0.1)
        yield server
    finally:
        process.kill()
        process.wait()


def _make_jobs_run(folder):
    from moto.batch.models import Job
    from moto.events.models import events_backends

    two_at_once, describe = threading.Semaphore(2), Job.describe

    def run(job):
        with two_at_once:
            job.status = "RUNNING"
            job._start_attempt()
            job.ending = json.loads((folder / "ending").read_text())
            if job.stop:
                job.ending = {"isTerminated": True}
            elif job.ending is None:
                container = job._container_details()
                variables = {each["name"]: each["value"] for each in container["environment"]}
                if ":" in job.job_id:
                    variables["AWS_BATCH_JOB_ARRAY_INDEX"] = job.job_id.partition(":")[2]
                command = [sys.executable, "-m", "hlsvi.compute.job"]
                variables["AWS_ACCESS_KEY_ID"] = JOB_KEY
                job.job_started_at = type(job.job_started_at).now()
                job.exit_code = subprocess.call(command, env=os.environ | variables)
            job._mark_stopped(success=job.exit_code == 0)
            event = {
                "Source": "aws.batch",
                "DetailType": "Batch Job State Change",
                "Detail": json.dumps(job.describe()),
            }
            events_backends[job.backend.account_id][job.backend.region_name].put_events([event])

    def described(job):
        detail = describe(job)
        if job.exit_code is not None:
            detail["container"]["exitCode"] = job.exit_code
        return detail | (getattr(job, "ending", None) or {})

    Job.start = lambda job: threading.Thread(target=run, args=[job], daemon=True).start()
    Job.describe = described


def _recording(app, path):
    def record(request, respond):
        signed = re.search(
            r"Credential=(\w+)/\d+/[\w-]+/(\w+)/", request.get("HTTP_AUTHORIZATION", "")
        )
        if signed:
            call = {"key": signed[1], "service": signed[2], "method": request["REQUEST_METHOD"]}
            call |= {"path": request["PATH_INFO"], "query": request["QUERY_STRING"], "body": ""}
            call |= {
                "target": request.get("HTTP_X_AMZ_TARGET"),
                "payer": request.get("HTTP_X_AMZ_REQUEST_PAYER"),
            }
            if call["method"] == "POST" and request.get("CONTENT_LENGTH"):
                body = request["wsgi.input"].read(int(request["CONTENT_LENGTH"]))
                request["wsgi.input"], call["body"] = io.BytesIO(body), body.decode()
            with path.open("a") as file:
                file.write(json.dumps(call) + "\n")
        return app(request, respond)

    return record


def _main(port, folder):
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import run_simple

    from tests.support import moto_gaps

    moto_gaps.fill()
    _make_jobs_run(folder)
    app = _recording(DomainDispatcherApplication(create_backend_app), folder / "calls")
    run_simple("127.0.0.1", port, app, threaded=True)


if __name__ == "__main__":
    _main(int(sys.argv[1]), Path(sys.argv[2]))
