"""As much of W&B's server as its library needs, on loopback. It keeps what it is sent."""

import gzip
import json
import re
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote, unquote


class WandbServer(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        # While this is clear, requests hang.
        self.up = threading.Event()
        self.up.set()
        self.bodies, self.uploads, self.committed, self.refused = [], {}, set(), set()
        self.runs = defaultdict(lambda: {"lines": defaultdict(dict)})
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def handle_error(self, request, client_address):
        """Clients are killed while they wait."""

    def run(self, name):
        (found,) = (run for run in self.runs.values() if run.get("displayName") == name)
        return found

    def history(self, name):
        return [json.loads(line) for _, line in sorted(self.run(name)["lines"]["wandb-history.jsonl"].items())]

    def artifact(self, name):
        """The files of a committed artifact."""
        files = {key.partition("/")[2]: body for key, body in self.uploads.items() if key.startswith(f"{name}/")}
        return files if name in self.committed else None

    def stream(self, run_id, content):
        run = self.runs[run_id]
        for name, part in content.get("files", {}).items():
            run["lines"][name].update(enumerate(part["content"], part["offset"]))
        if content.get("complete"):
            run["exitcode"] = content["exitcode"]
        return {}

    def graphql(self, operation, variables):
        given = variables.get("input", variables)
        project = {"id": "p", "name": "fl-energy", "entity": {"id": "e", "name": "me"}}
        if operation == "UpsertBucket":
            run = self.runs[given["name"]]
            run.update({key: value for key, value in given.items() if value is not None})
            bucket = {"id": run["name"], "name": run["name"], "displayName": run.get("displayName"), "project": project}
            return {"upsertBucket": {"bucket": bucket | {"config": run.get("config", "{}")}, "inserted": True}}
        if operation == "RunResumeStatus":
            return {"model": project | {"bucket": self._resumed(given["name"])}}
        if operation == "CreateRunFiles":
            files = [{"name": name, "uploadUrl": self._upload(given["run"], name)} for name in given["files"]]
            return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}
        if operation == "CreateArtifact":
            artifact = {"id": given["artifactCollectionName"], "state": "PENDING", "artifactSequence": {}}
            return {"createArtifact": {"artifact": artifact}}
        if operation == "CreateArtifactManifest":
            file = {"uploadUrl": self._upload("manifests", given["artifactID"]), "uploadHeaders": []}
            return {"createArtifactManifest": {"artifactManifest": {"id": "m", "file": file}}}
        if operation == "CreateArtifactFiles":
            nodes = [
                {"uploadUrl": self._upload(one["artifactID"], one["name"]), "artifact": {"id": one["artifactID"]}}
                for one in given["artifactFiles"]
            ]
            return {"createArtifactFiles": {"files": {"edges": [{"node": node} for node in nodes]}}}
        if operation == "CommitArtifact":
            self.committed.add(given["artifactID"])
            return {"commitArtifact": {"artifact": {"id": given["artifactID"], "digest": ""}}}
        if operation == "ArtifactByID":
            empty = dict.fromkeys(["versionIndex", "description", "metadata", "historyStep", "commitHash", "updatedAt"])
            zero = dict.fromkeys(["ttlDurationSeconds", "ttlIsInherited", "size", "fileCount"], 0)
            kinds = {"artifactSequence": {"name": given["id"], "project": None}, "artifactType": {"name": "model"}}
            rest = {"id": given["id"], "tags": [], "state": "COMMITTED", "digest": "", "createdAt": ""}
            return {"artifact": empty | zero | kinds | rest}
        viewer = {"id": "u", "entity": "me", "username": "me", "flags": "{}", "teams": {"edges": []}}
        return {"viewer": viewer, "serverInfo": {"features": []}, "project": None}

    def _upload(self, owner, name):
        return f"{self.url}/uploads/{quote(f'{owner}/{name}')}"

    def _resumed(self, run_id):
        if run_id not in self.runs:
            return None
        lines = [line for _, line in sorted(self.runs[run_id]["lines"]["wandb-history.jsonl"].items())]
        counts = {"historyLineCount": len(lines), "eventsLineCount": 0, "logLineCount": 0}
        tails = {"historyTail": json.dumps(lines[-1:]), "eventsTail": "[]", "summaryMetrics": "{}"}
        return {"id": run_id, "name": run_id, "config": "{}", "wandbConfig": '{"t": 1}'} | counts | tails


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.up.wait()
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
        server.bodies.append(body)
        status, answer = 200, {}
        if self.command == "PUT":
            server.uploads[unquote(self.path.removeprefix("/uploads/"))] = body
        elif self.path.endswith("/file_stream"):
            answer = server.stream(self.path.split("/")[-2], json.loads(body))
        elif self.path == "/graphql":
            request = json.loads(body)
            operation = re.search(r"(?:query|mutation)\s+(\w+)", request["query"])[1]
            if operation in server.refused:
                status, answer = 403, {"errors": [{"message": "not allowed"}]}
            else:
                answer = {"data": server.graphql(operation, request.get("variables") or {})}
        content = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_PUT = do_POST

    def log_message(self, *_):
        pass
