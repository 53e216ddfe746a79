"""`kelpcast explore` on the toy coast, served from this process on an ephemeral port."""

import json
import re
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from threading import Thread
from types import SimpleNamespace

import toy
import uvicorn

from kelpcast.execution.executors import Executor
from kelpcast.scenario import loader
from kelpcast.web.server import Explorer, open_listening_socket
from kelpcast.web.session import Session

SCENARIO = (
    toy.SCENARIO_TEXT.replace("end = 2034", "end = 2044")
    .replace("2030, 2034", "2030, 2044")
    .replace("= 0.8", "= 0.45")
    .replace("replicates = 6", "replicates = 30")
    + toy.TWO_HYPOTHESES
    + """
[zones]
file = "zone.geojson"
[[fishery.conditioning]]
catch_tonnes = 6
fishing_mortality = 1.3
[[fishery.tac]]
commercial_tonnes = 4
recreational_tonnes = 1
[[culling]]
name = "Harvest"
areas = ["2"]
tonnes = 8
[[futures]]
name = "harvest-ends"
culling_ends = 2026
[[calibration.totals]]
file = "seen.csv"
[planning]
from = 2028
"""
)


def write_scenario():
    Path("seen.csv").write_text("zone,year,urchins_per_m2\nzone,2025,0.437\n")
    return toy.write_scenario(text=SCENARIO)


def build_box_polygons(west, south, east, north):
    """Return a rectangle in the API's polygon format, in metres from the toy coast's origin."""
    return [[list(toy.build_box(west, south, east, north).exterior.coords)[:-1]]]


class Client:
    """An HTTP client for the explorer on a local `port`."""

    def __init__(self, port):
        self.port, self.url = port, f"http://127.0.0.1:{port}/"

    def send(self, method, path, body=None, **headers):
        connection = HTTPConnection("127.0.0.1", self.port, timeout=120)
        connection.request(method, path, body, {name.replace("_", "-"): value for name, value in headers.items()})
        reply = connection.getresponse()
        response = SimpleNamespace(status=reply.status, body=reply.read())
        connection.close()
        return response

    def post(self, route, body, **headers):
        launch_token = re.search(rb'data-launch="(\w+)"', self.send("GET", "/").body)[1].decode()
        content = body if isinstance(body, bytes) else json.dumps(body)
        return self.send("POST", f"/api/{route}", content, x_kelpcast_launch=launch_token, **headers)

    def post_json(self, route, **body):
        reply = self.post(route, body)
        assert reply.status == 200, reply.body
        return json.loads(reply.body)

    def get_errors(self, route, body, **headers):
        reply = self.post(route, body, **headers)
        assert reply.status in (413, 422), reply.body
        return json.loads(reply.body)["faults"]


@contextmanager
def serve_explorer(port=0, is_warm=True):
    """Serve scenario.toml in a thread, and yield a client. `is_warm` runs the baseline first."""
    session = Session(loader.read_raw_scenario("scenario.toml"), "toy", Executor(1))
    with open_listening_socket(port) as server_socket:
        client = Client(server_socket.getsockname()[1])
        client.explorer = explorer = Explorer(session, client.port)
        if is_warm:
            explorer.warm_up()
        server = uvicorn.Server(uvicorn.Config(explorer.app, log_level="error", lifespan="off"))
        thread = Thread(target=server.run, args=[[server_socket]])
        thread.start()
        try:
            yield client
        finally:
            server.should_exit = True
            thread.join()
