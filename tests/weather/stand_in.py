"""Open-Meteo's single runs on loopback, as its documentation describes them."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd

UNITS = {"temperature": "°C", "relative": "%", "cloud": "%", "shortwave": "W/m²", "direct": "W/m²"}


def truth(name, latitude, times):
    """Wind is in m/s. The clouds of a day cannot be told from those of the days before."""
    hours = (times - pd.Timestamp("2020-01-01")) / pd.Timedelta(hours=1)
    cloud = 50 + 45 * np.sin((hours.to_numpy() // 24) ** 2 + latitude * 10)
    if name.endswith("radiation"):
        return (np.clip(np.sin((hours.to_numpy() % 24 - 6.5) / 12 * np.pi), 0, None) * 9 * (100 - cloud)).round(1)
    return cloud.round() if name == "cloud_cover" else (10 + latitude / 10 + 5 * np.sin(hours.to_numpy() / 7)).round(1)


class Service(BaseHTTPRequestHandler):
    def do_GET(self):
        server, query = self.server, dict(parse_qsl(urlsplit(self.path).query))
        server.asked.append(query)
        server.on_request(query)
        if urlsplit(self.path).path != "/v1/forecast":
            return self.reply(404, {"error": True, "reason": "Not Found"})
        fault = server.faults.pop(0) if server.faults else None
        if isinstance(fault, tuple):
            return self.reply(*fault)
        places = list(zip(*(map(float, query[key].split(",")) for key in ("latitude", "longitude")), strict=True))
        if query["run"][:10] in server.missing:
            if len(places) > 1:
                return self.reply(200, "Unexpected error while streaming data: modelRunUnavailable(model: ecmwf_ifs)")
            return self.reply(400, {"error": True, "reason": "The requested model run is not available."})
        replies = [server.change(self.of_place(query, *place)) for place in places]
        return self.reply(200, replies if len(replies) > 1 else replies[0], cut=fault == "cut")

    def of_place(self, query, latitude, longitude):
        times = pd.date_range(query["run"], periods=24 * int(query.get("forecast_days", 7)), freq="h")
        hourly, units = {"time": list(times.strftime("%Y-%m-%dT%H:%M"))}, {"time": "iso8601"}
        in_kmh = self.server.only_kmh or query.get("wind_speed_unit") != "ms"
        for name in query["hourly"].split(","):
            is_speed = name.startswith("wind_speed")
            units[name] = ("km/h" if in_kmh else "m/s") if is_speed else UNITS.get(name.split("_")[0], "°")
            hourly[name] = (truth(name, latitude, times) * (3.6 if is_speed and in_kmh else 1)).tolist()
            if name.endswith("radiation"):
                hourly[name][0] = None
        cell = {"latitude": latitude + 0.02, "longitude": longitude - 0.03, "utc_offset_seconds": 0, "timezone": "GMT"}
        return cell | {"hourly_units": units, "hourly": hourly}

    def reply(self, status, content, headers=(), cut=False):
        body = (content if isinstance(content, str) else json.dumps(content)).encode()
        self.send_response(status)
        for key, value in {"Content-Length": len(body), **dict(headers)}.items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)

    def log_message(self, *_):
        pass


@contextmanager
def open_meteo():
    """`faults` are served first: None for a sound reply, "cut", or the arguments of `reply`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.asked, server.faults, server.missing, server.only_kmh = [], [], set(), False
        server.change, server.on_request = lambda reply: reply, lambda _: None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def write_plants(folder, places, first, last):
    """PV that follows the stand-in's radiation, stamped at the start of each hour."""
    folder.mkdir(exist_ok=True)
    times = pd.date_range(first, last, freq="h", inclusive="left")
    for name, (latitude, _) in places.items():
        power = truth("shortwave_radiation", round(latitude, 1), times + pd.Timedelta(hours=1)) / 100
        pd.DataFrame({"time": times, "power_kw": power.round(3)}).to_csv(folder / f"{name}.csv", index=False)
    return write_sites(folder, places)


def write_sites(folder, places):
    rows = [(name, f"{name}.csv", *place) for name, place in places.items()]
    pd.DataFrame(rows, columns=["site", "file", "latitude", "longitude"]).to_csv(folder / "sites.csv", index=False)
    return folder / "sites.csv"
